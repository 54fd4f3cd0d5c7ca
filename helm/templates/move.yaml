{{- /* The move is a Job, not an init container, so that the replicas need not run on the SQLite volume's node. */}}
{{- define "warroom.moveTemplate" -}}
metadata:
  labels:
    {{- include "warroom.labels" . | fromYaml | merge (dict "app.kubernetes.io/component" "move") .Values.podLabels | toYaml | nindent 4 }}
  {{- with .Values.podAnnotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  restartPolicy: OnFailure
  serviceAccountName: {{ include "warroom.name" . }}
  automountServiceAccountToken: false
  {{- include "warroom.podSettings" . | nindent 2 }}
  containers:
    - name: move
      {{- include "warroom.storeCommand" (list . (list "move" "--wait" "5m") true) | nindent 6 }}
  volumes:
    - { name: tmp, emptyDir: {} }
    {{- include "warroom.dataVolume" . | nindent 4 }}
    {{- range .Values.volumes }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- if .Values.database.moveFromSqlite }}
{{- $template := include "warroom.moveTemplate" . }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job's template is immutable, so the name includes a hash of the template. */}}
  {{- include "warroom.metadata" (list . (printf "-move-%s" (sha256sum $template | trunc 5))) | nindent 2 }}
spec:
  # The replicas wait for this Job, so it keeps retrying until the cause of a failure is fixed.
  backoffLimit: 10000
  template:
    {{- $template | nindent 4 }}
{{- end }}
