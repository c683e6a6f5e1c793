# Replaces the prefix of every object's name.
fullnameOverride: ""

# No image is published: build the Dockerfile, push it, and name it here.
image:
  repository: penstock
  # Empty means the chart's appVersion.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# For every pod. On OpenShift set the three ids to null, and the platform picks them.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault

# Where the operator and the workers listen. Use "[::]" on an IPv6 cluster.
listenHost: 0.0.0.0

crds:
  # Turn off for a second release in the same cluster.
  install: true

rbac:
  # Lets the built-in view, edit and admin roles work with Locks and Trackers.
  aggregate: true

# operator, worker, ui and redis.bundled also take affinity, nodeSelector, priorityClassName,
# tolerations and topologySpreadConstraints.
operator:
  # One leads and the rest stand by.
  replicas: 1
  # Empty means every namespace. Listed namespaces must exist.
  watchNamespaces: []
  # Marks this cluster's declarations in Redis. Empty means the UID of the kube-system namespace.
  clusterId: ""
  logLevel: info
  extraEnv: []
  podLabels: {}
  podAnnotations: {}
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}

# Lets any Job, CronJob or Pod obey a Lock through the label penstock.dev/lock. Needs Kubernetes 1.30.
podGate:
  enabled: false

redis:
  # An existing Redis, without credentials. Empty runs the bundled one.
  #   redis://host:6379    rediss://host:6379    (a single server, or any node of a Cluster)
  #   redis+sentinel://host:26379,host:26379/service    rediss+sentinel://...
  url: ""
  # An ACL user. Among its rights must be +info.
  username: ""
  # A Secret with the keys named below. The bundled Redis gets a random password without one.
  existingSecret: ""
  # Empty when the Secret has no password. An existing Redis's may be rotated with no restart.
  passwordKey: password
  # The Sentinels' own ACL user and password.
  sentinelUsername: ""
  sentinelPasswordKey: ""
  # Reads the whole URL, which may then hold credentials, from the Secret instead of `url`.
  urlKey: ""
  tls:
    # A Secret with a private CA, a client certificate, or both.
    existingSecret: ""
    # Empty trusts the image's CA roots.
    caKey: ca.crt
    # Presents the Secret's tls.crt and tls.key.
    clientCertificate: false
    # The name in the servers' certificate, where a Cluster or Sentinel announces IP addresses.
    serverName: ""
  bundled:
    image: docker.io/library/redis:7.2-alpine
    # Keep it under half of the memory limit: rewriting the log forks the process.
    maxMemory: 192mb
    persistence:
      enabled: true
      size: 1Gi
      # Empty means the cluster's default.
      storageClass: ""
    podLabels: {}
    podAnnotations: {}
    resources:
      requests: {cpu: 50m, memory: 64Mi}
      limits: {memory: 512Mi}

# Pods that run `penstock serve`.
worker:
  enabled: false
  # Set to null when an autoscaler decides.
  replicas: 2
  # The namespace whose Locks and Trackers they obey. Empty means the release's.
  namespace: ""
  # Refuses a tracker that is not declared there, and such a lock even if the activity names a limit.
  requireDeclared: false
  # Any mix of sources. The built-in activities are always there.
  components:
    # oci://HOST/REPOSITORY[:TAG][@sha256:...]
    oci: []
    # A kubernetes.io/dockerconfigjson Secret for those registries.
    pullSecret: ""
    # A ConfigMap whose keys end in .wasm.
    configMap: ""
    # A volume source with .wasm files at its top, such as {persistentVolumeClaim: {claimName: wasm}}.
    volume: {}
  http:
    enabled: true
    # A Secret with the bearer token, of 16 characters or more. Empty makes a random one.
    existingSecret: ""
    tokenKey: token
    maxBodyBytes: 2097152
  temporal:
    # HOST:PORT. Empty leaves Temporal off.
    address: ""
    taskQueue: ""
    namespace: default
    # A Secret with an API key.
    existingSecret: ""
    apiKeyKey: apiKey
    # As redis.tls, without serverName. An API key or a Secret here turns TLS on too.
    tls:
      enabled: false
      existingSecret: ""
      caKey: ca.crt
      clientCertificate: false
  # Activities that run at once in each pod, and the most memory that each may use. The memory limit
  # below must cover their product, the bodies of the calls that wait, and 256 MiB for the host.
  parallel: 16
  callMemoryMiB: 256
  # Calls that may wait beyond `parallel`, for each lock, over HTTP and from Temporal.
  queue: 256
  # How long a terminating pod goes on taking HTTP calls, while its address leaves the Service.
  shutdownDelaySeconds: 5
  # How long running activities get after SIGTERM.
  gracePeriodSeconds: 25
  # Where guests may connect, such as https://api.example.com or tcp://postgres.shop.svc:5432.
  allowHosts: []
  # Patterns that narrow the names which guests may use. An empty list allows every name.
  # Credentials also need --allow-credentials in extraArgs.
  only: {locks: [], trackers: [], state: [], credentials: []}
  # How long a run's output folder is kept, such as 72h. Empty keeps it until the pod ends.
  outputRetention: ""
  # Such as --state-store=s3://bucket/prefix, or --dir=/tmp to grant guests a scratch folder.
  extraArgs: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []
  serviceAccountAnnotations: {}
  podLabels: {}
  podAnnotations: {}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 5Gi}

# One pod that runs `penstock ui`: a read-only web page of every namespace's Locks and Trackers.
ui:
  enabled: false
  # A Secret with the token that the page asks for, of 16 characters or more. Empty makes a random one.
  existingSecret: ""
  tokenKey: token
  # With networkPolicy.enabled, the peers that may reach it, such as an ingress controller.
  viewers: []
  extraEnv: []
  podLabels: {}
  podAnnotations: {}
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}

monitoring:
  # This and `alerts` need the Prometheus Operator's CRDs.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    labels: {}
    # Alerts when a Lock has had more than this many waiters for this long.
    backlogWaiters: 100
    backlogFor: 15m
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# Limits incoming traffic only. Both lists hold NetworkPolicy peers; an empty list admits nobody.
networkPolicy:
  enabled: false
  # Who may reach the bundled Redis and the workers' API.
  clients:
    - namespaceSelector: {}
      podSelector:
        matchLabels:
          penstock.dev/client: "true"
  # Who may read metrics.
  scrapers:
    - namespaceSelector: {}
