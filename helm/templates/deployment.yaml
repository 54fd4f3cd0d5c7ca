{{- $name := include "warroom.name" . }}
{{- $policy := include "warroom.policyMap" . }}
{{- $postgres := include "warroom.postgres" . }}
{{- $items := .Values.policy.items }}
{{- range $path, $_ := merge (dict) .Values.policy.files .Values.policy.binaryFiles }}
{{- $items = append $items (dict "key" (include "warroom.policyKey" $path) "path" $path) }}
{{- end }}
{{- $args := list "serve" }}
{{- /* Helm reads numbers in a values file as floats, and would write a million as 1e+06 without int64. */}}
{{- range .Values.args }}
{{- $args = append $args (ternary . (int64 . | toString) (kindIs "string" .)) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "warroom.metadata" (list . "") | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  strategy:
    {{- if or .Values.database.moveFromSqlite .Values.database.revertToSqlite }}
    {{- /* Old Pods stop first. Recreate is not used: it hangs if `replicas` changes after a failed rollout. */}}
    type: RollingUpdate
    rollingUpdate: { maxSurge: 0, maxUnavailable: 100% }
    {{- else if $postgres }}
    type: RollingUpdate
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
    {{- else }}
    type: Recreate
    {{- end }}
  selector:
    matchLabels:
      {{- include "warroom.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "warroom.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      # Allows twice the --drain time, plus time to hand rooms over to other replicas and remove the warm Pods.
      terminationGracePeriodSeconds: 90
      {{- include "warroom.podSettings" . | nindent 6 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- if .Values.affinity }}
      affinity: {{ toJson .Values.affinity }}
      {{- else }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "warroom.selector" . | nindent 20 }}
      {{- end }}
      {{- if .Values.database.moveFromSqlite }}
      initContainers:
        - name: wait-for-move
          {{- include "warroom.storeCommand" (list . (list "wait" "--timeout" "5m") false) | nindent 10 }}
      {{- else if .Values.database.revertToSqlite }}
      initContainers:
        - name: revert
          {{- include "warroom.storeCommand" (list . (ternary (list "revert" "--force") (list "revert" "--wait" "5m") (empty .Values.database.existingSecret)) true) | nindent 10 }}
      {{- end }}
      containers:
        - name: gateway
          {{- include "warroom.containerSettings" . | nindent 10 }}
          args: {{ toJson $args }}
          env:
            {{- include "warroom.settings" . | indent 12 }}
            - name: WARROOM_PEER_HOST
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            {{- if $postgres }}
            {{- include "warroom.databaseUrl" . | nindent 12 }}
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with .Values.envFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          ports:
            - { name: mcp, containerPort: 8787 }
            - { name: peers, containerPort: 8788 }
            - { name: metrics, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: mcp }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: mcp }
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            # The engine is excluded, so that running rooms are still served while the API server is unavailable.
            httpGet: { path: "/readyz?exclude=engine", port: mcp }
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 2
          {{- if $postgres }}
          lifecycle:
            # Connections keep arriving for a moment after the Pod is removed from the Service.
            preStop: { exec: { command: [sleep, "5"] } }
          {{- end }}
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: vault, mountPath: /vault, readOnly: true }
            {{- if not $postgres }}
            - { name: data, mountPath: /data }
            {{- end }}
            {{- if not .Values.auth.issuer }}
            - { name: key, mountPath: /key, readOnly: true }
            {{- end }}
            {{- if $policy }}
            - { name: policy, mountPath: /policy, readOnly: true }
            {{- end }}
            {{- range .Values.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - { name: tmp, emptyDir: {} }
        - name: vault
          secret:
            secretName: {{ include "warroom.vaultSecret" . | quote }}
            defaultMode: 288
        {{- if not $postgres }}
        {{- include "warroom.dataVolume" . | nindent 8 }}
        {{- end }}
        {{- if not .Values.auth.issuer }}
        {{- include "warroom.keyVolume" . | nindent 8 }}
        {{- end }}
        {{- if $policy }}
        - name: policy
          configMap:
            name: {{ quote $policy }}
            {{- with $items }}
            items: {{ toJson . }}
            {{- end }}
        {{- end }}
        {{- range .Values.volumes }}
        - {{ toJson . }}
        {{- end }}
