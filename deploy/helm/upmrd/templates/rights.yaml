{{- $namespace := .Release.Namespace }}
{{- $daemons := list "upmrd-holds" "upmrd-pauses" }}
{{- $all := append $daemons "upmrd-releaser" }}
{{ include "upmrd.account" (dict "name" "upmrd" "namespace" $namespace) }}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [list, watch, patch]}
  - {apiGroups: [batch], resources: [cronjobs], verbs: [list, watch]}
  - {apiGroups: [""], resources: [pods, namespaces, resourcequotas], verbs: [list, watch]}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [upmrd]
    verbs: [get]
---
{{ include "upmrd.leaseRole" (dict "name" "upmrd" "namespace" $namespace "reads" $all "renews" $daemons) }}
---
{{ include "upmrd.account" (dict "name" "upmrd-releaser" "namespace" $namespace) }}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [list, watch, patch]}
---
{{ include "upmrd.leaseRole" (dict "name" "upmrd-releaser" "namespace" $namespace "reads" $daemons "renews" (list "upmrd-releaser")) }}
{{- range $all }}
---
# Made here, so that neither account needs the right to create one.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: {name: {{ . }}, namespace: {{ $namespace }}}
{{- end }}
