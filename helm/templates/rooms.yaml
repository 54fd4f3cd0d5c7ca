{{- if .Values.rooms.createNamespace }}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ include "warroom.roomsNamespace" . | quote }}
  labels:
    {{- include "warroom.labels" . | nindent 4 }}
    pod-security.kubernetes.io/enforce: restricted
    # A service mesh's sidecar would give the room network access.
    istio-injection: disabled
  annotations:
    # The namespace is kept on uninstall, because it contains the workspaces.
    helm.sh/resource-policy: keep
---
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "warroom.roomsMetadata" . | nindent 2 }}
  annotations:
    # Rooms outlive the release, and must not gain network access when it is uninstalled.
    helm.sh/resource-policy: keep
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ quote .Release.Namespace }} }
          podSelector:
            matchLabels:
              {{- include "warroom.selector" . | nindent 14 }}
      ports:
        - { protocol: TCP, port: 61787 }
{{- with .Values.rooms.quota }}
---
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "warroom.roomsMetadata" $ | nindent 2 }}
spec:
  hard: {{ toJson . }}
{{- end }}
