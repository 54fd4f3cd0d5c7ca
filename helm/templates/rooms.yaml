{{- if .Values.rooms.createNamespace }}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ include "warroom.roomsNamespace" . | quote }}
  labels:
    {{- include "warroom.labels" . | nindent 4 }}
    pod-security.kubernetes.io/enforce: restricted
    # A mesh's sidecar would be a way out of the room.
    istio-injection: disabled
  annotations:
    # It holds the workspaces.
    helm.sh/resource-policy: keep
---
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "warroom.roomsMetadata" . | nindent 2 }}
  annotations:
    # Rooms outlive the release, and must not get a network when it goes.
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
