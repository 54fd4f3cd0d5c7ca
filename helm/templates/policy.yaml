{{- with .Values.policy.text }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "warroom.metadata" (list $ "-policy") | nindent 2 }}
data:
  policy.yaml: {{ toJson . }}
{{- end }}
