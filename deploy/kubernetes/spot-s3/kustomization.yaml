# Workers on spot nodes, and the run folder in object storage. Only the head mounts the volume,
# to read the input. The Secret raybvs-s3 must hold AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and
# AWS_DEFAULT_REGION, and AWS_ENDPOINT_URL for a store other than Amazon's.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
patches:
  - target: {group: ray.io, kind: RayJob, name: raybvs}
    path: patch.yaml
