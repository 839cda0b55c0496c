# A scan on preemptible GPU nodes, for KubeRay 1.6 or newer. Change the image and the bucket, then:
#
#     kubectl create secret generic prcwm-key --from-file=key=my.key
#     kubectl apply -f cluster/rayjob.yaml
#
# The service account `prcwm` must exist and have access to the bucket (see bucket-policy.json), and
# imagePullSecrets if the registry needs them. GPU nodes need NVIDIA's driver 580 or newer.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: prcwm-scan
spec:
  # Workers that wait for a GPU are what makes the autoscaler add pods.
  entrypoint: >-
    prcwm scan s3://BUCKET/input/images s3://BUCKET/output/scan-1
    --key /secrets/prcwm/key --workers 8 --gpus-per-worker 1 --cpus-per-worker 3
  backoffLimit: 3 # a retry gets a new cluster, and resumes
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the driver runs here, and no worker
      template:
        spec:
          # With a named account, the autoscaler's role is bound to it.
          serviceAccountName: prcwm
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
          containers:
            - name: ray-head
              image: &image REGISTRY/prcwm:0.2.0
              resources:
                requests: { cpu: "2", memory: 8Gi, ephemeral-storage: 50Gi }
                limits: { cpu: "2", memory: 8Gi }
              # Only the driver reads the key. It hands it to each worker in a direct call.
              volumeMounts:
                - { name: key, mountPath: /secrets/prcwm, readOnly: true }
          volumes:
            - name: key
              secret:
                secretName: prcwm-key
                defaultMode: 0440
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: prcwm
            securityContext:
              runAsNonRoot: true
            tolerations:
              - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
            containers:
              - name: ray-worker
                image: *image
                resources:
                  requests: { cpu: "3", memory: 12Gi, nvidia.com/gpu: "1" }
                  limits: { cpu: "3", memory: 12Gi, nvidia.com/gpu: "1" }
