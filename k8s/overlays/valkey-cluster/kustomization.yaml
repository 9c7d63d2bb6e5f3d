# For a Valkey Cluster that you already run. The Secret `levee` needs VALKEY_PASSWORD, not VALKEY_URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
configMapGenerator:
  - name: levee
    behavior: replace
    files:
      - levee.toml
