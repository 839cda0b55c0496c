# `prcwm serve` on Kubernetes. Change the image and the bucket, then:
#
#     kubectl create secret generic prcwm-key --from-file=key=my.key
#     kubectl apply -f cluster/serve.yaml
#
# The service account `prcwm-serve` must exist and be able to read the originals. It needs no write
# access once a scan has indexed them. Put your ingress, with TLS, in front of the Service.
# After a job has added originals: kubectl rollout restart deployment/prcwm-serve
apiVersion: apps/v1
kind: Deployment
metadata:
  name: prcwm-serve
spec:
  selector:
    matchLabels: &labels
      app: prcwm-serve
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: prcwm-serve
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: serve
          image: REGISTRY/prcwm:0.3.0
          command: [prcwm, serve]
          args:
            - --key=/secrets/prcwm/key
            - --originals=s3://BUCKET/output/images-*
            - --host=0.0.0.0
            - --port=8000
            - --workers=2
            - --rate=60
          env:
            # Your ingress's addresses, whose X-Forwarded-For is believed. If they are not listed,
            # all visitors share one rate; if others are, those can evade it.
            - { name: FORWARDED_ALLOW_IPS, value: INGRESS_CIDR }
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe: # the index of many originals takes a while to load
            httpGet: &health { path: /health, port: http }
            periodSeconds: 5
            failureThreshold: 180
          readinessProbe:
            httpGet: *health
            timeoutSeconds: 5
          livenessProbe:
            httpGet: *health
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            preStop: # until the ingress has stopped sending requests here
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "2", memory: 4Gi, ephemeral-storage: 4Gi }
            limits: { cpu: "2", memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: key, mountPath: /secrets/prcwm, readOnly: true }
            - { name: cache, mountPath: /home/ray/.cache } # the index, and compiled code
            - { name: tmp, mountPath: /tmp } # the socket through which workers are started
      volumes:
        - name: key
          secret:
            secretName: prcwm-key
            defaultMode: 0440
        - { name: cache, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: prcwm-serve
spec:
  selector:
    app: prcwm-serve
  ports:
    - { port: 80, targetPort: http }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: prcwm-serve
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: prcwm-serve }
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
