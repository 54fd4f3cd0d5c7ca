{{- $labels := .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "warroom.metadata" (list . "" $labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "warroom.selector" . | nindent 6 }}
      warroom.metrics: "true"
  endpoints:
    - { port: metrics, interval: 15s }
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "warroom.metadata" (list . "" $labels) | nindent 2 }}
spec:
  {{- $own := printf "namespace=\"%s\", job=\"%s-metrics\"" .Release.Namespace (include "warroom.name" .) }}
  {{- /* Adds the namespace label, which sum() drops, because an AlertmanagerConfig routes only alerts with it. */}}
  {{- $labelled := printf "labels: { namespace: %q, " .Release.Namespace }}
  {{- .Files.Get "files/rules.yaml" | replace "job=\"warroom\"" $own | replace "labels: { " $labelled | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "warroom.metadata" (list . "-dashboard" (merge (dict) $labels (dict "grafana_dashboard" "1"))) | nindent 2 }}
data:
  warroom.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
