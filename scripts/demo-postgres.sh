#!/usr/bin/env bash
# Sends 200 extractions from three processes at a role that may have 5 connections: first with
# locking disabled, then under the Lock `database`. It fails unless the Lock prevents every refusal.
set -euo pipefail

penstock=$(realpath "${1:?usage: scripts/demo-postgres.sh PATH_TO_PENSTOCK}")
cd "$(dirname "$0")/.."
PATH=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}/bin:$PATH

calls=200 processes=3 parallel=16

# The demo brings its own servers, whatever this shell is set up for.
unset IS_LOCKING_DISABLED CLEANUP_BASE_PATHS ATLAN_CLEANUP_BASE_PATHS APPLICATION_NAME PENSTOCK_NAMESPACE \
    "${!PENSTOCK_REDIS_@}" "${!REDIS_@}"
work=$(mktemp -d)
server=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null; wait; rm -rf "$work" "$server"' EXIT

free_port() {
    local port
    while port=$((10000 + RANDOM % 2000)) && (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
    echo "$port"
}

await() {
    local log=$1
    for _ in {1..600}; do
        if "${@:2}" >/dev/null 2>&1; then return; fi
        sleep 0.1
    done
    echo "error: a server did not start within a minute:" | cat - "$log" >&2
    exit 1
}

port=$(free_port)
scripts/postgres.sh serve "$server" "$port" 2>"$work/postgres.log" &
sql() { scripts/postgres.sh sql "$server" "$port" "$1"; }
await "$work/postgres.log" sql 'SELECT 1'
sql "CREATE TABLE orders AS SELECT n AS id, n % $calls AS shop, round(n * 0.37, 2) AS total
     FROM generate_series(1, 100000) n; CREATE INDEX ON orders (shop); GRANT SELECT ON orders TO extractor"

redis_port=$(free_port)
redis-server --bind 127.0.0.1 --port "$redis_port" --dir "$work" --save '' >"$work/redis.log" &
await "$work/redis.log" grep -q 'Ready to accept' "$work/redis.log"
export PENSTOCK_REDIS_URL=redis://127.0.0.1:$redis_port PENSTOCK_STATE_STORE=$work/state

"$penstock" init >/dev/null
"$penstock" state set database --type credentials --object @- >/dev/null <<JSON
{"host": "127.0.0.1", "port": $port, "user": "extractor", "password": "extractor", "dbname": "postgres", "sslmode": "disable"}
JSON
"$penstock" apply -f - >/dev/null <<YAML
apiVersion: penstock.dev/v1alpha1
kind: Lock
metadata: {name: database}
spec: {maxLocks: 5}
YAML

# Each query takes 50 ms or more, and its last column is the server's own count of the role's sessions.
for ((shop = 0; shop < calls; shop++)); do
    sessions="SELECT count(*) FROM pg_stat_activity, pg_sleep(0.05) WHERE usename = current_user"
    query="SELECT *, ($sessions) AS sessions FROM orders WHERE shop = $shop"
    echo "{\"query\": \"$query\", \"save_as\": \"shop-$shop.csv\"}" >>"$work/inputs-$((shop % processes)).jsonl"
done

refusals() { grep -c 'too many connections for role' "$work/postgres.log" || true; }

# Prints one row of the table, and sets `extracted` and `refused`.
round() {
    local label=$1 folder=$work/$2 before workers=() peak
    before=$(refusals)
    mkdir "$folder"
    for ((process = 0; process < processes; process++)); do
        "$penstock" run wasm-guest/dist/postgres.wasm extract --allow-host "tcp://127.0.0.1:$port" --allow-credentials \
            --inputs "$work/inputs-$process.jsonl" --parallel "$parallel" --attempts 1 --output-dir "$folder" \
            >"$folder/$process.results" 2>"$folder/$process.log" &
        workers+=($!)
    done
    wait "${workers[@]}" || true
    extracted=$(cat "$folder"/*.results | grep -c '^{"ok"' || true)
    refused=$(($(refusals) - before))
    peak=$(find "$folder" -name '*.csv' -exec tail -qn1 {} + | cut -d, -f4 | sort -n | tail -n1)
    printf '%-18s %9d %9d %15s\n' "$label" "$extracted" "$refused" "${peak:--}"
}

"$penstock" inspect wasm-guest/dist/postgres.wasm >/dev/null
printf '\n%d extractions from %d processes, %d at a time in each, as a role that may have 5 connections\n\n' \
    "$calls" "$processes" "$parallel"
printf '%-18s %9s %9s %15s\n' '' Extracted Refused "Server's peak"
IS_LOCKING_DISABLED=true round 'Locking disabled' disabled
round 'Under the Lock' locked

if ((extracted != calls || refused != 0)); then
    echo "error: not every extraction under the Lock succeeded:" | cat - "$work"/locked/*.log >&2
    exit 1
fi
