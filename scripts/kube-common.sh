# shellcheck shell=bash
# What control-plane.sh and cluster.sh share. Sourced, not run.

cache=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}
tools=${KUBEBUILDER_ASSETS:+$KUBEBUILDER_ASSETS:}$cache/bin
PATH=$tools:$PATH

require() {
  local tool
  for tool in "$@"; do
    if ! command -v "$tool" >/dev/null; then
      echo "$tool is missing. Run 'make test-tools', or install it with your package manager." >&2
      exit 1
    fi
  done
}

# Prints $1 free ports, from below the ranges that the tests reserve and that the kernel lends out.
free_ports() {
  local port found=()
  for ((port = 10300 + RANDOM % 1600; port < 12000 && ${#found[@]} < $1; port++)); do
    (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null || found+=("$port")
  done
  ((${#found[@]} == $1)) && echo "${found[@]}"
}

# await PID LOG COMMAND...: repeats COMMAND until it succeeds. Gives up, showing the end of LOG,
# when the process PID ends or after five minutes.
await() {
  local pid=$1 log=$2 deadline=$((SECONDS + 300))
  shift 2
  until "$@" >/dev/null 2>&1; do
    if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then
      echo "A server did not start. $log ends:" >&2
      tail -n 20 "$log" >&2
      exit 1
    fi
    sleep 0.5
  done
}
