{{- $tokens := include "upmrd.kept" (dict "namespace" .Release.Namespace "name" "upmrd-tokens") | fromJson }}
apiVersion: v1
kind: Secret
metadata: {name: upmrd-tokens, namespace: {{ .Release.Namespace }}}
data:
  {{- range list "operator" "metrics" }}
  {{ . }}: {{ get $tokens . | default (randAlphaNum 48 | b64enc) }}
  {{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: upmrd, namespace: {{ .Release.Namespace }}}
data: {{ merge (dict "config.toml" .Values.config) .Values.files | toJson }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: upmrd
  namespace: {{ .Release.Namespace }}
  annotations:
    helm.sh/resource-policy: keep  # It holds the books.
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote .Values.storage.size }}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: upmrd, namespace: {{ .Release.Namespace }}}
spec:
  replicas: 1
  strategy: {type: Recreate}  # One daemon to a state.
  selector:
    matchLabels: {{- include "upmrd.labels" "daemon" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "upmrd.labels" "daemon" | nindent 8 }}
      annotations:
        upmrd/checksum: {{ list .Values.config .Values.files (get (include "upmrd.certificate" . | fromJson) "tls.crt") | toJson | sha256sum }}
    spec:
      serviceAccountName: upmrd
      {{- include "upmrd.pod" . | nindent 6 }}
      containers:
        - name: upmrd
          {{- include "upmrd.container" . | nindent 10 }}
          command: [upmrd, run]
          workingDir: /etc/upmrd
          env:
            - {name: UPMRD_DAEMON__LISTEN, value: "0.0.0.0:9787"}
            - {name: UPMRD_DAEMON__STATE_DIR, value: /var/lib/upmrd/state}
            - {name: UPMRD_DAEMON__OPERATOR_TOKEN_FILE, value: /etc/upmrd-tokens/operator}
            - {name: UPMRD_DAEMON__METRICS_TOKEN_FILE, value: /etc/upmrd-tokens/metrics}
            - {name: UPMRD_CONTROL__LEASE_SECONDS, value: {{ quote .Values.leaseSeconds }}}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: http, containerPort: 9787}
            - {name: webhook, containerPort: 9788}
          # Not /readyz: a restart mends no source, and the page is needed most when there is no plan.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources: {{ toJson .Values.daemon.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/upmrd, readOnly: true}
            - {name: tokens, mountPath: /etc/upmrd-tokens, readOnly: true}
            - {name: certificate, mountPath: /etc/upmrd-webhook, readOnly: true}
            - {name: state, mountPath: /var/lib/upmrd}
            - {name: temporary, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: upmrd}}
        - {name: tokens, secret: {secretName: upmrd-tokens, defaultMode: 0440}}
        - {name: certificate, secret: {secretName: upmrd-webhook, defaultMode: 0440}}
        - {name: state, persistentVolumeClaim: {claimName: upmrd}}
        - {name: temporary, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: upmrd
  namespace: {{ .Release.Namespace }}
  labels: {{- include "upmrd.labels" "daemon" | nindent 4 }}
spec:
  selector: {{- include "upmrd.labels" "daemon" | nindent 4 }}
  ports:
    - {name: http, port: 9787, targetPort: http}
    - {name: webhook, port: 9788, targetPort: webhook}
{{- if .Values.api.networkPolicy }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: upmrd, namespace: {{ .Release.Namespace }}}
spec:
  podSelector:
    matchLabels: {{- include "upmrd.labels" "daemon" | nindent 6 }}
  ingress:
    # No selector can name the API server.
    - ports: [{port: webhook}]
    - ports: [{port: http}]
      from:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ append .Values.api.fromNamespaces .Release.Namespace | toJson }}
{{- end }}
