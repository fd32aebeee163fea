apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: raybvs
spec:
  # Each retry builds a new cluster and runs this again, which continues from the last checkpoint.
  entrypoint: raybvs run /shared/data/study --out /shared/runs/study --precision 0.002 --ray auto
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # The head reads the data and commits checkpoints; chains run elsewhere.
      template:
        spec:
          terminationGracePeriodSeconds: 120
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          # fsGroup is seldom applied to a ReadWriteMany volume.
          initContainers:
            - name: own-the-runs
              image: raybvs:0.3.0
              command: [install, --directory, --owner=1000, --group=1000, /shared/runs]
              securityContext:
                runAsNonRoot: false
                runAsUser: 0
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL], add: [CHOWN, DAC_OVERRIDE, FOWNER]}
              volumeMounts:
                - {name: shared, mountPath: /shared}
          containers:
            - name: ray-head
              image: raybvs:0.3.0
              resources:
                requests: {cpu: "2", memory: 16Gi}
                limits: {cpu: "2", memory: 16Gi}
              securityContext:
                allowPrivilegeEscalation: false
              volumeMounts:
                - {name: shared, mountPath: /shared}
          volumes:
            - name: shared
              persistentVolumeClaim: {claimName: raybvs-shared}
    workerGroupSpecs:
      - groupName: chains
        # The job is submitted only once these are all up, so the run itself asks for its workers.
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            terminationGracePeriodSeconds: 120
            securityContext:
              runAsNonRoot: true
              runAsUser: 1000
              fsGroup: 1000
            containers:
              - name: ray-worker
                image: raybvs:0.3.0
                resources:
                  requests: {cpu: "4", memory: 16Gi}
                  limits: {cpu: "4", memory: 16Gi}
                securityContext:
                  allowPrivilegeEscalation: false
                volumeMounts:
                  - {name: shared, mountPath: /shared}
            volumes:
              - name: shared
                persistentVolumeClaim: {claimName: raybvs-shared}
