{{- $certificate := include "upmrd.certificate" . | fromJson }}
apiVersion: v1
kind: Secret
metadata: {name: upmrd-webhook, namespace: {{ .Release.Namespace }}}
type: kubernetes.io/tls
data: {{ toJson $certificate }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {name: upmrd}
webhooks:
  - name: jobs.upmrd.internal
    admissionReviewVersions: [v1]
    failurePolicy: Ignore  # Without upmrd, Jobs run.
    timeoutSeconds: {{ .Values.webhook.timeoutSeconds }}
    sideEffects: None
    rules:
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE], scope: Namespaced}
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [kube-system, {{ quote .Release.Namespace }}]}
    clientConfig:
      service: {name: upmrd, namespace: {{ .Release.Namespace }}, port: 9788}
      caBundle: {{ get $certificate "ca.crt" }}
