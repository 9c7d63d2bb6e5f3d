apiVersion: v1
kind: Service
metadata:
  name: levee
spec:
  selector: {app.kubernetes.io/name: levee}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Any instance will do for a purge: it goes into the log that all of them follow.
apiVersion: v1
kind: Service
metadata:
  name: levee-admin
spec:
  selector: {app.kubernetes.io/name: levee}
  ports:
    - {name: admin, port: 8081, targetPort: admin}
