apiVersion: v1
kind: Service
metadata:
  {{- include "warroom.metadata" (list . "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "warroom.selector" . | nindent 4 }}
  ports:
    - { name: mcp, port: {{ .Values.service.port }}, targetPort: mcp }
---
# Metrics have a separate Service, because they contain tenant names and must not be exposed on a load balancer.
apiVersion: v1
kind: Service
metadata:
  {{- include "warroom.metadata" (list . "-metrics" (dict "warroom.metrics" "true")) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "warroom.selector" . | nindent 4 }}
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
