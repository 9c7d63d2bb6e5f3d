# Safe to run again. A pod that needs a missing trigger exits, and starts once this is done.
apiVersion: batch/v1
kind: Job
metadata:
  name: levee-migrate
spec:
  backoffLimit: 6
  # A Job cannot be changed, so it must be gone before the next apply.
  ttlSecondsAfterFinished: 60
  template:
    metadata:
      labels: {app.kubernetes.io/name: levee-migrate}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      # A Service named levee would otherwise add variables that start with LEVEE_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: levee}
      containers:
        - name: migrate
          image: levee
          args: [migrate]
          envFrom:
            - secretRef: {name: levee}
            - secretRef: {name: levee-migrate}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/levee, readOnly: true}
