# More instances divide the same budget, but each may open `postgres.max_connections`.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: levee
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: levee}
  minReplicas: 2
  maxReplicas: 4
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: levee
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: levee}
