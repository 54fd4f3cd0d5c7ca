image:
  # The image built from the Dockerfile. Each room's Pod also pulls it, to get roomd, the room's supervisor.
  repository: warroom
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# More than one replica requires PostgreSQL.
replicas: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 8
  # A percentage of the gateway's CPU request.
  targetCPUUtilization: 75

# Set the policy in one of three ways. If none is set, the gateway serves the default policy.
# The gateways pick up a change within about a minute, without a restart.
policy:
  # 1. The text of policy.yaml (--set-file policy.text=policy.yaml).
  text: ""
  # 2. A directory, as maps from file path to content. The content in binaryFiles is base64.
  # `warroom helm-values DIRECTORY` prints both values.
  files: {}
  binaryFiles: {}
  # 3. Your own ConfigMap. Its keys are used as file names, unless `items` lists a { key, path } for each file.
  existingConfigMap: ""
  items: []

database:
  # A Secret that contains a postgres:// URL. If empty, the gateway uses SQLite on a volume.
  existingSecret: ""
  key: url
  # An upgrade that switches the store fails unless one of the next three values is set. Set it for that upgrade only.
  #
  # Moves the SQLite store into the database above, with its rooms, records and secrets.
  moveFromSqlite: false
  # Returns to the SQLite store as it was before the move. It does not have the changes made on PostgreSQL since then.
  # Keep existingSecret set for that upgrade, so that the PostgreSQL copy is taken out of service. Clear it only if the
  # database is lost.
  revertToSqlite: false
  # Switches stores without copying any data. The old store and its workspaces are not deleted.
  startEmpty: false

# The volume for SQLite. It is kept when the release is uninstalled.
persistence:
  size: 8Gi
  storageClass: ""
  existingClaim: ""

vault:
  # A Secret whose vault-key entry has the keys that encrypt the tenants' secrets. Generate a key with
  # "openssl rand -base64 32".
  # If empty, the chart creates a Secret and keeps it. With Argo CD or `helm template`, you must provide your own.
  existingSecret: ""

auth:
  # A Secret whose signing-key.pem entry is a P-256 private key. If empty, the chart creates a Secret and keeps it.
  # Argo CD and `helm template` cannot look up the existing Secret, so with them you must provide your own.
  existingSecret: ""
  # To accept tokens from an OIDC identity provider instead, set its issuer and audience.
  issuer: ""
  audience: ""
  # The audience that the identity provider's operator tokens must have. Those tokens also need a `tenants` claim.
  adminAudience: ""
  jwksUrl: ""
  tenantClaim: ""
  roleClaim: ""
  roomsClaim: ""

# The URL that clients use. Defaults to the URL of the Ingress, if it is enabled.
publicUrl: ""
# Extra flags for `warroom serve`, such as [--audit-retention, 30d].
args: []
# Extra environment variables, in the format of a container spec. The policy can read them with {env:NAME}.
# Helm 4 rejects a variable that the chart also sets. To override such a setting, put its flag in `args`.
env: []
envFrom: []
# Extra volumes for the gateway, for example with a database's CA certificate.
volumes: []
volumeMounts: []

rooms:
  # Defaults to the release's name with the suffix -rooms. It must not be the gateway's own namespace.
  namespace: ""
  # The created namespace enforces the restricted Pod Security Standard, and is kept when the release is uninstalled.
  createNamespace: true
  # The image for sandboxes that do not name one. Defaults to image.repository with the suffix -base, and the same tag.
  baseImage: ""
  storageClass: ""
  # A ReadWriteMany storage class for the spaces of users and roles. Defaults to the workspaces' class, with which a
  # space can be mounted on only one node.
  # The class's volumes must be writable by user 1000.
  spaceStorageClass: ""
  runtimeClass: ""
  nodeSelector: {}
  tolerations: []
  # The names of image pull Secrets, which you must create in the rooms' namespace. Defaults to image.pullSecrets.
  pullSecrets: []
  # For example, karpenter.sh/do-not-disrupt: "true" prevents the eviction of a Pod while it runs an operation.
  podAnnotations: {}
  # The resource requests of each room's Pod. The Pod's limits come from the sandbox's cpus and memory.
  requests:
    cpu: 50m
    memory: 64Mi
  maxPerReplica: 2500
  # How long a Pod may wait to be scheduled, and how long it may take to start in total.
  scheduleTimeout: 2m
  startTimeout: 5m
  # Serves rooms even if the cluster does not enforce NetworkPolicy. Rooms can then reach anything that other Pods can.
  allowOpenNetwork: false
  # The `hard` limits of the namespace's ResourceQuota. Set it to null for no quota.
  quota:
    pods: 1000
    persistentvolumeclaims: 5000

service:
  type: ClusterIP
  port: 8787
  annotations: {}

ingress:
  enabled: false
  className: ""
  host: ""
  # If empty, the Ingress does not use TLS.
  tlsSecret: ""
  annotations: {}

# Created only if there can be more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

monitoring:
  # serviceMonitor and prometheusRule require the Prometheus Operator.
  serviceMonitor: false
  prometheusRule: false
  # Creates a dashboard ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # Extra labels for the three objects above.
  labels: {}

resources:
  requests:
    cpu: 250m
    memory: 256Mi
  limits:
    memory: 1Gi
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
# If empty, replicas prefer to run on different nodes.
affinity: {}
priorityClassName: ""

# `helm test` calls this tool as this role in a separate room. It then closes the room, if the role is allowed to.
test:
  role: engineer
  tool: workspace_list
