{{/*
The base name of the objects, truncated to leave room for the longest suffix. Dots are replaced, because a release's
name may contain them but the name of a Service or a namespace may not.
*/}}
{{- define "warroom.name" -}}
{{- ternary .Release.Name (printf "%s-warroom" .Release.Name) (contains "warroom" .Release.Name) | replace "." "-" | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "warroom.roomsNamespace" -}}
{{- .Values.rooms.namespace | default (printf "%s-rooms" (include "warroom.name" .)) -}}
{{- end -}}

{{- define "warroom.tag" -}}
{{- .Values.image.tag | default .Chart.AppVersion -}}
{{- end -}}

{{- define "warroom.image" -}}
{{ .Values.image.repository }}:{{ include "warroom.tag" . }}
{{- end -}}

{{- define "warroom.keySecret" -}}
{{- .Values.auth.existingSecret | default (printf "%s-key" (include "warroom.name" .)) -}}
{{- end -}}

{{- define "warroom.vaultSecret" -}}
{{- .Values.vault.existingSecret | default (printf "%s-vault" (include "warroom.name" .)) -}}
{{- end -}}

{{/* The name of the policy's ConfigMap, or empty if the default policy is used. */}}
{{- define "warroom.policyMap" -}}
{{- if or .Values.policy.text .Values.policy.files }}{{ include "warroom.name" . }}-policy{{ else }}{{ .Values.policy.existingConfigMap }}{{ end -}}
{{- end -}}

{{/* Converts a file path to a ConfigMap key, which cannot contain a slash. */}}
{{- define "warroom.policyKey" -}}
{{ regexReplaceAll "[^A-Za-z0-9]+" . "_" | trunc 100 }}-{{ sha256sum . | trunc 8 }}
{{- end -}}

{{/* Non-empty if the gateway uses PostgreSQL. During a revert, the Secret names the database that is being left. */}}
{{- define "warroom.postgres" -}}
{{- if and .Values.database.existingSecret (not .Values.database.revertToSqlite) }}true{{ end -}}
{{- end -}}

{{/* Non-empty if there can be more than one replica. */}}
{{- define "warroom.replicated" -}}
{{- if or .Values.autoscaling.enabled (gt (int .Values.replicas) 1) }}true{{ end -}}
{{- end -}}

{{- define "warroom.publicUrl" -}}
{{- if .Values.publicUrl -}}
{{ .Values.publicUrl }}
{{- else if .Values.ingress.enabled -}}
{{ ternary "https" "http" (ne .Values.ingress.tlsSecret "") }}://{{ .Values.ingress.host }}
{{- end -}}
{{- end -}}

{{- define "warroom.selector" -}}
app.kubernetes.io/name: warroom
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: gateway
{{- end -}}

{{- define "warroom.labels" -}}
{{ include "warroom.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Metadata for an object in the gateway's namespace. Takes (list . "-suffix") or (list . "-suffix" moreLabels). */}}
{{- define "warroom.metadata" -}}
{{- $ := first . -}}
name: {{ include "warroom.name" $ }}{{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "warroom.labels" $ | nindent 2 }}
  {{- with slice . 2 | first }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "warroom.roomsMetadata" -}}
name: {{ include "warroom.name" . }}
namespace: {{ include "warroom.roomsNamespace" . | quote }}
labels:
  {{- include "warroom.labels" . | nindent 2 }}
{{- end -}}

{{- define "warroom.podSettings" -}}
# A Service called warroom would otherwise set WARROOM_PORT.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .Values.tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- end -}}

{{- define "warroom.containerSettings" -}}
image: {{ include "warroom.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end -}}

{{- define "warroom.keyVolume" -}}
- name: key
  secret:
    secretName: {{ include "warroom.keySecret" . | quote }}
    defaultMode: 288
{{- end -}}

{{/* The gateway's settings, as environment variables so that `warroom token` and `warroom audit` also see them. */}}
{{- define "warroom.settings" -}}
{{- $name := include "warroom.name" . -}}
{{- $rooms := .Values.rooms -}}
{{- $selector := list -}}
{{- range $label, $value := $rooms.nodeSelector }}{{ $selector = append $selector (printf "%s=%s" $label $value) }}{{ end -}}
{{- $inNamespace := printf "%s.%s" $name .Release.Namespace -}}
{{- $settings := dict
  "ENGINE" "kubernetes"
  "HOST" "::"
  "ALLOWED_HOSTS" (printf "%s,%s,%s.svc,%s.svc.cluster.local" $name $inNamespace $inNamespace $inNamespace)
  "PUBLIC_URL" (include "warroom.publicUrl" .)
  "POLICY" (ternary "" "/policy" (empty (include "warroom.policyMap" .)))
  "SIGNING_KEY" (ternary "/key/signing-key.pem" "" (eq .Values.auth.issuer ""))
  "VAULT_KEY" "/vault/vault-key"
  "ISSUER" .Values.auth.issuer
  "AUDIENCE" .Values.auth.audience
  "ADMIN_AUDIENCE" .Values.auth.adminAudience
  "JWKS_URL" .Values.auth.jwksUrl
  "TENANT_CLAIM" .Values.auth.tenantClaim
  "ROLE_CLAIM" .Values.auth.roleClaim
  "ROOMS_CLAIM" .Values.auth.roomsClaim
  "START_EMPTY" (ternary "" "true" (empty .Values.database.startEmpty))
  "PEER_PORT" "8788"
  "DRAIN" "15s"
  "ROOMS_NAMESPACE" (include "warroom.roomsNamespace" .)
  "RUNTIME_IMAGE" (include "warroom.image" .)
  "BASE_IMAGE" ($rooms.baseImage | default (printf "%s-base:%s" .Values.image.repository (include "warroom.tag" .)))
  "STORAGE_CLASS" $rooms.storageClass
  "SPACE_STORAGE_CLASS" $rooms.spaceStorageClass
  "RUNTIME_CLASS" $rooms.runtimeClass
  "NODE_SELECTOR" (join "," $selector)
  "TOLERATIONS" (ternary "" (toJson $rooms.tolerations) (empty $rooms.tolerations))
  "PULL_SECRETS" (join "," ($rooms.pullSecrets | default .Values.image.pullSecrets))
  "POD_ANNOTATIONS" (ternary "" (toJson $rooms.podAnnotations) (empty $rooms.podAnnotations))
  "CPU_REQUEST" (toString $rooms.requests.cpu)
  "MEMORY_REQUEST" $rooms.requests.memory
  "MAX_CONTAINERS" (toString (int $rooms.maxPerReplica))
  "QUEUE_TIMEOUT" $rooms.scheduleTimeout
  "START_TIMEOUT" $rooms.startTimeout
  "ALLOW_OPEN_NETWORK" (toString $rooms.allowOpenNetwork)
-}}
{{- range $key, $value := $settings }}
{{- if $value }}
- name: WARROOM_{{ $key }}
  value: {{ quote $value }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "warroom.dataVolume" -}}
- name: data
  persistentVolumeClaim:
    claimName: {{ .Values.persistence.existingClaim | default (printf "%s-data" (include "warroom.name" .)) | quote }}
{{- end -}}

{{- define "warroom.databaseUrl" -}}
- name: WARROOM_DATABASE
  valueFrom:
    secretKeyRef: { name: {{ quote .Values.database.existingSecret }}, key: {{ quote .Values.database.key }} }
{{- end -}}

{{/* A container that runs `warroom store` on the gateway's database. Takes (list . arguments mountsData). */}}
{{- define "warroom.storeCommand" -}}
{{- $ := first . -}}
{{ include "warroom.containerSettings" $ }}
args: {{ prepend (index . 1) "store" | toJson }}
{{- if $.Values.database.existingSecret }}
env:
  {{- include "warroom.databaseUrl" $ | nindent 2 }}
  {{- range $.Values.env }}
  - {{ toJson . }}
  {{- end }}
{{- end }}
{{- with $.Values.envFrom }}
envFrom: {{ toJson . }}
{{- end }}
resources: {{ toJson $.Values.resources }}
volumeMounts:
  - { name: tmp, mountPath: /tmp }
  {{- if last . }}
  - { name: data, mountPath: /data }
  {{- end }}
  {{- range $.Values.volumeMounts }}
  - {{ toJson . }}
  {{- end }}
{{- end -}}
