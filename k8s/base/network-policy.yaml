apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: levee
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: levee}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
    # The admin port is for Prometheus, and for pods of this namespace that are labelled to purge.
    - ports:
        - port: admin
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
        - podSelector:
            matchLabels: {levee-admin: "true"}
