{{- if or .Values.policy.text .Values.policy.files }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "warroom.metadata" (list . "-policy") | nindent 2 }}
data:
  {{- with .Values.policy.text }}
  policy.yaml: {{ toJson . }}
  {{- end }}
  {{- range $path, $text := .Values.policy.files }}
  {{ include "warroom.policyKey" $path }}: {{ toJson $text }}
  {{- end }}
{{- with .Values.policy.binaryFiles }}
binaryData:
  {{- range $path, $bytes := . }}
  {{ include "warroom.policyKey" $path }}: {{ toJson $bytes }}
  {{- end }}
{{- end }}
{{- end }}
