image:
  # Built from the Dockerfile. Each room's Pod pulls it too, for its supervisor.
  repository: warroom
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# More than one needs PostgreSQL.
replicas: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 8
  # Of the gateway's CPU request.
  targetCPUUtilization: 75

# With none of these, the default policy is served. A change reaches the gateways without a restart, within about a minute.
policy:
  # The text of policy.yaml (--set-file policy.text=policy.yaml).
  text: ""
  # Or a folder, by its files' paths: `warroom helm-values FOLDER` prints these two. The second holds base64.
  files: {}
  binaryFiles: {}
  # Or a ConfigMap of your own. Its keys are the files' names, unless `items` gives each { key, path }.
  existingConfigMap: ""
  items: []

database:
  # A Secret that holds a postgres:// URL. Empty: SQLite on a volume.
  existingSecret: ""
  key: url
  # An upgrade that changes the store stops unless one of these three is set. Set it for that upgrade only.
  # Moves the SQLite store into the database above, with its rooms, records and secrets.
  moveFromSqlite: false
  # Goes back to the SQLite store as it was left. It lacks all that has happened on PostgreSQL since.
  # Leave existingSecret set for that upgrade unless the database is lost, so that its copy is taken out of service.
  revertToSqlite: false
  # Switches without the old store's data. That store and its workspaces are not deleted.
  startEmpty: false

# SQLite's volume. It stays when the release is uninstalled.
persistence:
  size: 8Gi
  storageClass: ""
  existingClaim: ""

vault:
  # A Secret with the keys of the tenants' secrets as vault-key: "openssl rand -base64 32".
  # Empty: the chart makes one, and keeps it. Argo CD and `helm template` need a Secret of your own.
  existingSecret: ""

auth:
  # A Secret with a P-256 private key as signing-key.pem. Empty: the chart makes one, and keeps it.
  # Argo CD and `helm template` cannot see the one that is there, so they need a Secret of your own.
  existingSecret: ""
  # Or an identity provider.
  issuer: ""
  audience: ""
  # Of its tokens for operators, which have a claim `tenants`.
  adminAudience: ""
  jwksUrl: ""
  tenantClaim: ""
  roleClaim: ""
  roomsClaim: ""

# The URL that clients use. Empty: that of the Ingress, if there is one.
publicUrl: ""
# More flags of `warroom serve`, such as [--audit-retention, 30d].
args: []
# More variables, as in a container's spec: for {env:NAME} in the policy.
# Helm 4 refuses one that the chart sets too. Override that with its flag in `args`.
env: []
envFrom: []
# Such as a database's CA certificate.
volumes: []
volumeMounts: []

rooms:
  # Empty: the release's name with -rooms. Never the gateway's own.
  namespace: ""
  # The namespace enforces the restricted Pod Security Standard, and stays when the release is uninstalled.
  createNamespace: true
  # For a sandbox that names no image. Empty: image.repository with -base, under the same tag.
  baseImage: ""
  storageClass: ""
  # For the spaces of users and roles: a ReadWriteMany class. Empty: that of the workspaces, which serves one node.
  # User 1000 must be able to write its volumes.
  spaceStorageClass: ""
  runtimeClass: ""
  nodeSelector: {}
  tolerations: []
  # Names of Secrets in the rooms' namespace, where you must make them. Empty: the names in image.pullSecrets.
  pullSecrets: []
  # Such as karpenter.sh/do-not-disrupt: "true", which keeps a running operation from being evicted.
  podAnnotations: {}
  # What the scheduler sets aside for each room. A sandbox's cpus and memory are its limits.
  requests:
    cpu: 50m
    memory: 64Mi
  maxPerReplica: 2500
  # How long a Pod may go without a node, and how long its whole start may take.
  scheduleTimeout: 2m
  startTimeout: 5m
  # Serve rooms although the cluster does not enforce NetworkPolicy. They can then reach all that any Pod can.
  allowOpenNetwork: false
  # The `hard` of a ResourceQuota for the namespace. null for none.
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
  # Empty: no TLS.
  tlsSecret: ""
  annotations: {}

# Made where there is more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

monitoring:
  # These two need the Prometheus Operator.
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # For all three.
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
# Empty: replicas prefer different nodes.
affinity: {}
priorityClassName: ""

# `helm test` calls this tool under this role in a room of its own, and then closes the room where the role may.
test:
  role: engineer
  tool: workspace_list
