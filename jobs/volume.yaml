# Where rayjob.yaml keeps its results. Apply it once. Deleting it destroys them.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: cklpe-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
