{{- if not (or .Values.auth.issuer .Values.auth.existingSecret) }}
{{- $present := lookup "v1" "Secret" .Release.Namespace (include "warroom.keySecret" .) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "warroom.metadata" (list . "-key") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
data:
  signing-key.pem: {{ dig "data" "signing-key.pem" "" $present | default (genPrivateKey "ecdsa" | b64enc) }}
{{- end }}
{{- if not .Values.vault.existingSecret }}
{{- $present := lookup "v1" "Secret" .Release.Namespace (include "warroom.vaultSecret" .) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "warroom.metadata" (list . "-vault") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
data:
  vault-key: {{ dig "data" "vault-key" "" $present | default (randBytes 32 | b64enc) }}
{{- end }}
{{- if and (or (not (include "warroom.postgres" .)) .Values.database.moveFromSqlite) (not .Values.persistence.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "warroom.metadata" (list . "-data") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
    # Argo CD would otherwise delete the store as soon as the values name a database.
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: { storage: {{ quote .Values.persistence.size }} }
{{- end }}
