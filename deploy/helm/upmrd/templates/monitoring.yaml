{{- if .Values.monitoring.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: upmrd
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson .Values.monitoring.labels }}
spec:
  selector:
    matchLabels: {{- include "upmrd.labels" "daemon" | nindent 6 }}
  endpoints:
    - port: http
      authorization:
        credentials: {name: upmrd-tokens, key: metrics}
{{- with .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: upmrd
  namespace: {{ $.Release.Namespace }}
  labels: {{ toJson $.Values.monitoring.labels }}
spec: {{ fromYaml . | toJson }}
{{- end }}
{{- end }}
