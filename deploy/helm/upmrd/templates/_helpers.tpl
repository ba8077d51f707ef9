{{- define "upmrd.labels" -}}
app.kubernetes.io/name: upmrd
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "upmrd.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 9787
  runAsGroup: 9787
  fsGroup: 9787
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
priorityClassName: {{ quote .Values.priorityClassName }}
{{- end }}

{{- define "upmrd.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (toString (.Values.image.tag | default .Chart.AppVersion)) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* An account with its rights over the whole cluster. */}}
{{- define "upmrd.account" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ .name }}
  namespace: {{ .namespace }}
  annotations: {{ toJson (.annotations | default dict) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ .name }}
  annotations: {{ toJson (.annotations | default dict) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ .name }}}
subjects:
  - {kind: ServiceAccount, name: {{ .name }}, namespace: {{ .namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .name }}
  annotations: {{ toJson (.annotations | default dict) }}
{{- end }}

{{/* Its rights over upmrd's Leases. */}}
{{- define "upmrd.leaseRole" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: {{ .name }}, namespace: {{ .namespace }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .name }}}
subjects:
  - {kind: ServiceAccount, name: {{ .name }}, namespace: {{ .namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: {{ .name }}, namespace: {{ .namespace }}}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get], resourceNames: {{ toJson .reads }}}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [patch], resourceNames: {{ toJson .renews }}}
{{- end }}

{{/* A Secret's data, made once: an upgrade keeps what the cluster has. */}}
{{- define "upmrd.kept" -}}
{{- toJson (get (lookup "v1" "Secret" .namespace .name) "data" | default dict) }}
{{- end }}

{{- define "upmrd.certificate" -}}
{{- if not (hasKey .Values "madeCertificate") }}
{{- $data := include "upmrd.kept" (dict "namespace" .Release.Namespace "name" "upmrd-webhook") | fromJson }}
{{- if not $data }}
{{- $host := printf "upmrd.%s.svc" .Release.Namespace }}
{{- $authority := genCA "upmrd webhook" 3650 }}
{{- $signed := genSignedCert "upmrd" nil (list $host) 3650 $authority }}
{{- $data = dict "ca.crt" (b64enc $authority.Cert) "tls.crt" (b64enc $signed.Cert) "tls.key" (b64enc $signed.Key) }}
{{- end }}
{{- $_ := set .Values "madeCertificate" $data }}
{{- end }}
{{- toJson .Values.madeCertificate }}
{{- end }}
