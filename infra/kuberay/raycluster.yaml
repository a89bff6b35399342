# A standing cluster for `xva submit`. It holds no GPU until a job asks for some.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: xva
  namespace: xva
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token # KubeRay makes the Secret and gives it to every Ray container
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 300
    securityContext: &unprivileged
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams:
      num-cpus: "0" # the head runs the driver and takes no workers
      num-gpus: "0"
      disable-usage-stats: "true"
    template:
      spec:
        serviceAccountName: xva-head
        restartPolicy: Never # the autoscaler expects one Ray node in a pod's life
        securityContext: &non-root
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          fsGroup: 1000
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: ray-head
            image: registry.example.com/xva-cluster:0.1.0-cpu
            securityContext: *unprivileged
            env: &environment
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
            envFrom: &storage
              - secretRef: {name: xva-storage, optional: true}
            resources: # the driver compiles the book here
              requests: {cpu: "4", memory: 16Gi}
              limits: {cpu: "4", memory: 16Gi}
  workerGroupSpecs:
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams:
        num-gpus: "1"
      template:
        spec:
          serviceAccountName: xva-worker
          restartPolicy: Never
          securityContext: *non-root
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray-worker
              image: registry.example.com/xva-cluster:0.1.0-gpu
              securityContext: *unprivileged
              env: *environment
              envFrom: *storage
              resources:
                requests: {cpu: "4", memory: 24Gi, nvidia.com/gpu: 1}
                limits: {cpu: "4", memory: 24Gi, nvidia.com/gpu: 1}
