# This runs once the webhook and the daemon have gone, so that no Job can be suspended after it.
{{- $hook := dict "helm.sh/hook" "post-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{ include "upmrd.account" (dict "name" "upmrd-uninstall" "namespace" .Release.Namespace "annotations" $hook) }}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [list, patch]}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: upmrd-uninstall
  namespace: {{ .Release.Namespace }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "1") $hook | toJson }}
spec:
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: upmrd-uninstall
      {{- include "upmrd.pod" . | nindent 6 }}
      containers:
        - name: releaser
          {{- include "upmrd.container" . | nindent 10 }}
          command: [upmrd-releaser, --all]
          resources: {{ toJson .Values.releaser.resources }}
