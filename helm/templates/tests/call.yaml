apiVersion: v1
kind: Pod
metadata:
  name: {{ include "warroom.name" . }}-test
  namespace: {{ quote .Release.Namespace }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "warroom.podSettings" . | nindent 2 }}
  containers:
    - name: test
      {{- include "warroom.containerSettings" . | nindent 6 }}
      env:
        - { name: WARROOM_URL, value: "http://{{ include "warroom.name" . }}:{{ .Values.service.port }}" }
        - { name: ROLE, value: {{ quote .Values.test.role }} }
        - { name: TOOL, value: {{ quote .Values.test.tool }} }
      command:
        - sh
        - -ec
        - |
          node -e 'fetch(`${process.env.WARROOM_URL}/readyz`).then(async (answer) => {
            console.log(await answer.text());
            process.exitCode = answer.ok ? 0 : 1;
          })'
          {{- if .Values.auth.issuer }}
          echo "No call is made: only the identity provider can give a token."
          {{- else }}
          WARROOM_TOKEN=`warroom token --signing-key /key/signing-key.pem --tenant helm-test --role "$ROLE" --room test --ttl 10m`
          export WARROOM_TOKEN
          warroom call "$TOOL"
          warroom rooms rm test || echo "The room stays until its retain period is over."
          {{- end }}
      resources:
        requests: { cpu: 50m, memory: 128Mi }
        limits: { memory: 256Mi }
      {{- if not .Values.auth.issuer }}
      volumeMounts:
        - { name: key, mountPath: /key, readOnly: true }
  volumes:
    {{- include "warroom.keyVolume" . | nindent 4 }}
      {{- end }}
