# Holds the input under data/ and the run folders under runs/.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: raybvs-shared
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
