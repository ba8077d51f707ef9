# docs/kubernetes.md goes from here to a first held Job. A cluster takes one release, so its names are fixed.

image:
  repository: upmrd  # Build it from deploy/container/Dockerfile, and push it to your own registry.
  tag: ""            # The chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []

# upmrd's configuration: give yours with --set-file config=config.toml. This one's figures are made up,
# so it runs in shadow mode: it records the cluster's history, and holds, offers and pays nothing.
config: |
  [daemon]
  shadow = true

  [pricing]
  policy = "none"

  [site]
  machines = 10000
  idle_kw = 0.1
  peak_kw = 0.4

  [workload]
  source = "kubernetes"
  gpus_per_machine = 1

  [[tenants]]
  name = "everyone"
  column = "*"

  [[tariff]]
  source = "rates"
  energy_per_kwh = 0.1

# More files beside it, up to 1 MiB in all, as with --set-file 'files.prices\.csv=prices.csv'.
files: {}
# More of the daemon's environment, such as a source's token from a Secret of yours.
env: []

# Sets control.lease_seconds: how long after the daemon's last word the releaser frees every Job.
leaseSeconds: 60

api:
  # Until a tenant has a token, anyone who reaches port 9787 reads every figure. So only upmrd's own
  # namespace and these may, if your network enforces policies.
  fromNamespaces: [monitoring]
  networkPolicy: true

webhook:
  timeoutSeconds: 2  # The longest that a new Job waits for a daemon that hangs.

storage:
  size: 10Gi
  className: ""  # The cluster's default. It must be a block or local volume, as SQLite is not safe on NFS.

daemon:
  resources:
    requests: {cpu: 500m, memory: 1Gi}
releaser:
  resources:
    requests: {cpu: 20m, memory: 96Mi}
# For the daemon and the releaser alike.
nodeSelector: {}
tolerations: []
priorityClassName: ""

# These need the Prometheus Operator.
monitoring:
  enabled: false
  labels: {}  # Those by which your Prometheus selects them
  rules: ""   # --set-file monitoring.rules=deploy/prometheus/alerts.yml
