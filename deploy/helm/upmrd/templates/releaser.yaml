apiVersion: apps/v1
kind: Deployment
metadata: {name: upmrd-releaser, namespace: {{ .Release.Namespace }}}
spec:
  replicas: 2  # Both work at once, so that one node's failure cannot take them and the daemon together.
  selector:
    matchLabels: {{- include "upmrd.labels" "releaser" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "upmrd.labels" "releaser" | nindent 8 }}
    spec:
      serviceAccountName: upmrd-releaser
      {{- include "upmrd.pod" . | nindent 6 }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: upmrd}
      containers:
        - name: releaser
          {{- include "upmrd.container" . | nindent 10 }}
          command: [upmrd-releaser]
          resources: {{ toJson .Values.releaser.resources }}
