#!/usr/bin/env bash
# Peak memory of `penstock run --inputs` at two batch sizes, and their ratio. Fails above 1.5.
# Needs Linux and `make guests`. SMALL and LARGE set other sizes.
set -euo pipefail

penstock=$(realpath "${1:?usage: benches/run-memory.sh PATH_TO_PENSTOCK}")
component=$(realpath "$(dirname "$0")/../wasm-guest/dist/examples.wasm")
small=${SMALL:-100000}
large=${LARGE:-1000000}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export XDG_DATA_HOME=$scratch
unset IS_LOCKING_DISABLED CLEANUP_BASE_PATHS ATLAN_CLEANUP_BASE_PATHS "${!PENSTOCK_REDIS_@}" "${!REDIS_@}" "${!OTEL_@}"

# Prints the peak resident memory, in KiB, of a run of $1 locked calls.
peak() {
    seq "$1" | sed 's/.*/{"ms": 0, "line": &}/' > "$scratch/inputs.jsonl"
    python3 - "$scratch/results.jsonl" "$penstock" run "$component" hold \
        --inputs "$scratch/inputs.jsonl" --parallel 20 << 'PYTHON' || return
import resource, subprocess, sys
with open(sys.argv[1], "wb") as results:
    run = subprocess.run(sys.argv[2:], stdout=results, stderr=subprocess.PIPE, text=True)
if run.returncode:
    sys.exit(run.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
PYTHON
    if [ "$(grep -c '^{"ok"' "$scratch/results.jsonl")" -ne "$1" ]; then
        echo "the run did not give $1 results" >&2
        return 1
    fi
}

# Compiling takes more memory than running, so it must be in neither figure.
peak 1 > /dev/null
at_small=$(peak "$small")
at_large=$(peak "$large")

awk -v small="$small" -v large="$large" -v a="$at_small" -v b="$at_large" 'BEGIN {
    printf "%9d lines  %6.1f MiB\n%9d lines  %6.1f MiB\n", small, a / 1024, large, b / 1024
    printf "ratio %.2f (target: at most 1.5)\n", b / a
    exit b / a > 1.5
}'
