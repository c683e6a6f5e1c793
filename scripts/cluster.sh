#!/usr/bin/env bash
# A local Kubernetes control plane with the CRDs, the pod gate, Redis and the operator, all on loopback.
#
#   cluster.sh up OPERATOR [DIR]   starts them in the background and prints two export lines
#   cluster.sh down [DIR]          stops them and removes their data
set -euo pipefail

scripts=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=SCRIPTDIR/kube-common.sh
. "$scripts/kube-common.sh"

# The start time tells our process from a later one that was given the same id.
started_at() { LC_ALL=C TZ=UTC ps -o lstart= -p "$1"; }

running() {
  local pid started
  [[ -f $dir/$1.pid ]] && read -r pid started <"$dir/$1.pid" &&
    [[ $(started_at "$pid" | xargs) == "$started" && $(ps -o stat= -p "$pid") != Z* ]]
}

start() {
  local name=$1
  shift
  nohup "$@" </dev/null >"$dir/$name.log" 2>&1 &
  echo "$! $(started_at $! | xargs)" >"$dir/$name.pid"
}

down() {
  local name pid _
  [[ -e $dir/control-plane.pid ]] || return 0
  for name in operator redis control-plane; do
    running "$name" || continue
    read -r pid _ <"$dir/$name.pid"
    kill "$pid"
    for _ in {1..100}; do
      running "$name" || break
      sleep 0.1
    done
  done
  rm -rf "$dir"
}

# Installs the chart's roles and admission policies, and writes a kubeconfig with the operator's own rights.
install_pod_gate() {
  helm template penstock "$scripts/../charts/penstock" --namespace default --set podGate.enabled=true \
    --kube-version "$(kube-apiserver --version | cut -d' ' -f2)" \
    --show-only templates/operator-rbac.yaml --show-only templates/pod-gate.yaml >"$dir/pod-gate.yaml"
  kubectl apply -f "$dir/pod-gate.yaml" >&2
  cp "$dir/kubeconfig" "$dir/operator.kubeconfig"
  kubectl --kubeconfig "$dir/operator.kubeconfig" config set-credentials local \
    --token "$(kubectl create token penstock-operator --duration 8760h)" >/dev/null
}

# Whether a labelled pod gets the gate. Where the cluster cannot add it, the pod is rejected instead.
gates_pods() {
  local expected='add schedulingGates'
  ! grep -q MutatingAdmissionPolicy "$dir/pod-gate.yaml" || expected='- name: penstock.dev/lock'
  [[ $(kubectl run probe --image none --labels penstock.dev/lock=probe --dry-run=server -o yaml 2>&1) == *"$expected"* ]]
}

has_run_for() { (($(redis-cli -u "$1" info server | tr -dc '[:print:]\n' | sed -n 's/^uptime_in_seconds://p') >= $2)); }

# An empty Redis holds grants back. The `penstock` beside the operator can say that this one is new.
init_redis() {
  local penstock=$1 url=$2
  if [[ -x $penstock ]]; then
    PENSTOCK_REDIS_URL=$url "$penstock" init >&2
  else
    echo "Waiting until Redis has run for 16 s, as an empty one grants nothing before. After 'make build', 'penstock init' spares that." >&2
    # Redis counts whole seconds, and Penstock allows for one too many.
    await $! "$dir/redis.log" has_run_for "$url" 17
  fi
}

up() {
  require redis-server redis-cli kubectl helm ps
  down
  umask 077
  mkdir -p "$(dirname "$dir")"
  mkdir "$dir"
  dir=$(cd "$dir" && pwd)
  trap down EXIT

  start control-plane "$scripts/control-plane.sh" "$dir"
  await $! "$dir/control-plane.log" grep -qx ready "$dir/control-plane.log"
  export KUBECONFIG=$dir/kubeconfig KUBECACHEDIR=$dir/cache
  kubectl apply -f "$scripts/../crds" >&2
  await $! "$dir/kube-apiserver.log" kubectl get locks.penstock.dev,trackers.penstock.dev
  install_pod_gate
  await $! "$dir/kube-apiserver.log" gates_pods

  local port url
  port=$(free_ports 1)
  url=redis://127.0.0.1:$port
  start redis redis-server --bind 127.0.0.1 --port "$port" --dir "$dir" --save '' --maxmemory-policy noeviction
  await $! "$dir/redis.log" redis-cli -h 127.0.0.1 -p "$port" ping

  # Settings for another Redis, left in the caller's shell, must not reach this one's operator.
  unset "${!PENSTOCK_REDIS_@}" "${!REDIS_@}"
  init_redis "$(dirname "$1")/penstock" "$url"
  KUBECONFIG=$dir/operator.kubeconfig PENSTOCK_REDIS_URL=$url start operator "$1" --listen 127.0.0.1:0 --pod-gate
  await $! "$dir/operator.log" grep -q 'watching every resource' "$dir/operator.log"

  # shellcheck disable=SC2016 # $PATH is for the shell that reads these lines.
  printf 'export KUBECONFIG=%q PATH=%q:"$PATH"\nexport PENSTOCK_REDIS_URL=%s\n' \
    "$KUBECONFIG" "$(cd "$(dirname "$1")" && pwd):$tools" "$url" >"$dir/exports"
  trap - EXIT
}

case ${1:-} in
  up)
    dir=${3:-$cache/cluster}
    if ! { running control-plane && running redis && running operator; }; then
      up "${2:?name the penstock-operator binary}"
    fi
    echo "The cluster is running, with its logs in $dir. Stop it with 'make cluster-down'. To use it:" >&2
    cat "$dir/exports"
    ;;
  down)
    dir=${2:-$cache/cluster}
    down
    ;;
  *)
    echo "usage: cluster.sh up OPERATOR [DIR] | cluster.sh down [DIR]" >&2
    exit 2
    ;;
esac
