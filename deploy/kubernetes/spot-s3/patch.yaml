- op: replace
  path: /spec/entrypoint
  value: raybvs run /shared/data/study --out s3://your-bucket/runs/study --precision 0.002 --ray auto
- op: add
  path: /spec/rayClusterSpec/headGroupSpec/template/spec/containers/0/envFrom
  value: [{secretRef: {name: raybvs-s3}}]
- op: add
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/containers/0/envFrom
  value: [{secretRef: {name: raybvs-s3}}]
- op: remove
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/containers/0/volumeMounts
- op: remove
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/volumes
# The label and the taint of spot nodes differ between providers. These are Karpenter's.
- op: add
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/nodeSelector
  value: {karpenter.sh/capacity-type: spot}
- op: add
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/tolerations
  value: [{key: karpenter.sh/capacity-type, operator: Equal, value: spot, effect: NoSchedule}]
- op: replace
  path: /spec/rayClusterSpec/workerGroupSpecs/0/template/spec/terminationGracePeriodSeconds
  value: 25
