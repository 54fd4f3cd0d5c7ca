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
{{- $database := .Values.database }}
{{- $choices := list $database.moveFromSqlite $database.revertToSqlite $database.startEmpty | compact }}
{{- if gt (len $choices) 1 }}
{{- fail "Set only one of database.moveFromSqlite, database.revertToSqlite and database.startEmpty." }}
{{- end }}
{{- if and $database.moveFromSqlite (not $database.existingSecret) }}
{{- fail "database.moveFromSqlite needs database.existingSecret, which names the PostgreSQL database to move to." }}
{{- end }}
{{- if and $database.revertToSqlite (include "warroom.replicated" .) }}
{{- fail "database.revertToSqlite needs replicas=1, with autoscaling off." }}
{{- end }}
{{- /* Refuses an unconfirmed switch of stores. If `lookup` is empty, as with Argo CD, the gateway does so instead. */}}
{{- $installed := lookup "apps/v1" "Deployment" .Release.Namespace (include "warroom.name" .) }}
{{- $claim := (include "warroom.dataVolume" . | fromYamlArray | first).persistentVolumeClaim.claimName }}
{{- if and $installed (or $database.moveFromSqlite $database.revertToSqlite) (not (lookup "v1" "PersistentVolumeClaim" .Release.Namespace $claim)) }}
{{- fail (printf "There is no SQLite store to move or to go back to: the claim %s does not exist. Set database.moveFromSqlite and database.revertToSqlite to false, or name the claim in persistence.existingClaim." $claim) }}
{{- end }}
{{- if and $installed (not $choices) }}
{{- $gateway := dict }}
{{- range $installed.spec.template.spec.containers }}{{ if eq .name "gateway" }}{{ $gateway = . }}{{ end }}{{ end }}
{{- $onVolume := false }}
{{- range $gateway.volumeMounts }}{{ if and (eq .name "data") (eq .mountPath "/data") }}{{ $onVolume = true }}{{ end }}{{ end }}
{{- /* If the database is set through `env` or `args`, the volume stays mounted. The gateway checks that case. */}}
{{- $hasUrl := regexMatch "WARROOM_DATABASE|--database" (list $gateway.env $gateway.args | toJson) }}
{{- if and $database.existingSecret $onVolume (not $hasUrl) }}
{{- fail "This release keeps its rooms, records and secrets in SQLite, and database.existingSecret would switch it to a database that does not have them. Nothing was changed. To move them, add --set database.moveFromSqlite=true. To switch without them, add --set database.startEmpty=true." }}
{{- end }}
{{- if not (or $database.existingSecret $onVolume (regexMatch "WARROOM_DATABASE|--database" (list .Values.env .Values.args | toJson))) }}
{{- fail "This release keeps its rooms, records and secrets in PostgreSQL, and without database.existingSecret it would switch to SQLite, which does not have them. Nothing was changed. To keep them, set database.existingSecret again. To go back to the SQLite store that the release had before, add --set database.revertToSqlite=true. To start a new one, add --set database.startEmpty=true." }}
{{- end }}
{{- end }}
