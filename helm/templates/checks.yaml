{{- if and (include "warroom.replicated" .) (not .Values.database.existingSecret) }}
{{- fail "Several replicas need PostgreSQL: set database.existingSecret to a Secret that holds its URL. SQLite serves one replica, with autoscaling off." }}
{{- end }}
{{- if eq (include "warroom.roomsNamespace" .) .Release.Namespace }}
{{- fail "rooms.namespace must not be the gateway's own: the gateway may make Pods there, and every Pod there is kept off the network." }}
{{- end }}
{{- if gt (list .Values.policy.text .Values.policy.files .Values.policy.existingConfigMap | compact | len) 1 }}
{{- fail "Set only one of policy.text, policy.files and policy.existingConfigMap." }}
{{- end }}
{{- if and .Values.auth.issuer (not .Values.auth.audience) }}
{{- fail "auth.issuer needs auth.audience, or a token for any other service would be let in." }}
{{- end }}
{{- if and .Values.ingress.enabled (not .Values.ingress.host) }}
{{- fail "ingress.enabled needs ingress.host." }}
{{- end }}
{{- if gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." }}
{{- end }}
