# A scan on preemptible GPU nodes, for KubeRay 1.6 or newer. Change the image and the bucket, then:
#
#     kubectl create secret generic prcwm-key --from-file=key=my.key
#     kubectl create secret generic prcwm-hf --from-file=token=TOKEN_FILE    only for a gated model
#     kubectl apply -f cluster/rayjob.yaml
#
# The service account `prcwm` must exist and have access to the bucket (see bucket-policy.json), and
# imagePullSecrets if the registry needs them. GPU nodes need NVIDIA's driver 580 or newer.
#
# On GKE or AKS, write gs:// or az:// below, and see docs/storage.md for the account's role. On AKS,
# also give the head AZURE_STORAGE_ACCOUNT, and every pod the label azure.workload.identity/use: "true".
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: prcwm-scan
spec:
  # Workers that wait for a GPU are what makes the autoscaler add pods. For CPU pods instead,
  # give --effort fast --workers 64, and neither of the last two flags.
  entrypoint: >-
    prcwm scan s3://BUCKET/input/images s3://BUCKET/output/scan-1
    --key /secrets/prcwm/key --workers 8 --gpus-per-worker 1 --cpus-per-worker 4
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
              image: &image REGISTRY/prcwm:0.3.0
              resources:
                requests: { cpu: "2", memory: 8Gi, ephemeral-storage: 50Gi }
                limits: { cpu: "2", memory: 8Gi }
              env: &hub
                - name: HF_TOKEN
                  valueFrom:
                    secretKeyRef: { name: prcwm-hf, key: token, optional: true }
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
        replicas: 0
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
                env: *hub
                # For every recipe in docs/models.md but FLUX.2's, which needs 112Gi of memory.
                # 12Gi is enough for a model that fits its card without --offload.
                resources:
                  requests: { cpu: "4", memory: 64Gi, ephemeral-storage: 150Gi, nvidia.com/gpu: "1" }
                  limits: { cpu: "4", memory: 64Gi, nvidia.com/gpu: "1" }
                volumeMounts:
                  - { name: weights, mountPath: /home/ray/.cache }
            volumes:
              - name: weights
                emptyDir: {}
      - groupName: cpu # for --effort fast, a worker a core
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: prcwm
            securityContext:
              runAsNonRoot: true
            containers:
              - name: ray-worker
                image: *image
                resources:
                  requests: { cpu: "8", memory: 16Gi, ephemeral-storage: 20Gi }
                  limits: { cpu: "8", memory: 16Gi }
