# Needs a Secret named `levee`, and one named `levee-migrate`. See docs/operations.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - services.yaml
  - scaling.yaml
  - migration.yaml
  - network-policy.yaml
# The name gets a hash of the file, so a changed config rolls the pods.
configMapGenerator:
  - name: levee
    files:
      - levee.toml
images:
  # Set `newName` to where you pushed the image.
  - name: levee
    newName: levee
    newTag: 0.1.0
