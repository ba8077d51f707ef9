# Scales one tenant's workers to the machines that upmrd lets its work use now. One pod is one machine.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: batch-workers
spec:
  scaleTargetRef:
    name: batch-workers
  minReplicaCount: 0
  maxReplicaCount: 2000  # The whole pool. The same figure stands three more times below.
  cooldownPeriod: 0
  # If Prometheus cannot be reached, open fully.
  fallback:
    failureThreshold: 3
    replicas: 2000
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # By default Pods double every 15 s, and take 2.5 minutes to reach 2,000.
        scaleUp:
          stabilizationWindowSeconds: 0
          policies:
            - {type: Pods, value: 2000, periodSeconds: 15}
        # upmrd has already weighed the cost of stopping a machine.
        scaleDown:
          stabilizationWindowSeconds: 0
  triggers:
    - type: prometheus
      name: upmrd
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        # With no limit from upmrd, open fully. The look back bridges a restart.
        query: max(last_over_time(upmrd_tenant_limit_machines{job="upmrd", tenant="batch"}[2m])) or vector(2000)
        threshold: "1"  # machines for each pod
