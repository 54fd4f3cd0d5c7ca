apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "warroom.metadata" (list . "") | nindent 2 }}
---
# This Role applies only in the rooms' namespace. The gateway can neither read a Secret nor exec into a Pod.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "warroom.roomsMetadata" . | nindent 2 }}
rules:
  - { apiGroups: [""], resources: [pods], verbs: [create, delete, get, list, watch] }
  - { apiGroups: [""], resources: [persistentvolumeclaims], verbs: [create, delete, get, list, watch] }
  - { apiGroups: [""], resources: [secrets], verbs: [create] }
  - { apiGroups: [""], resources: [events], verbs: [list] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "warroom.roomsMetadata" . | nindent 2 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "warroom.name" . }} }
subjects:
  - { kind: ServiceAccount, name: {{ include "warroom.name" . }}, namespace: {{ quote .Release.Namespace }} }
