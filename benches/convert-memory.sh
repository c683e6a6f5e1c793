#!/usr/bin/env bash
# Peak memory of convert_files for a small and a large file, on a route that reads and writes every
# format. Fails if the large file takes more than 1.5 times the memory of the small one.
#
# Needs python3, and room in $TMPDIR for four times the large size.
set -euo pipefail

if [[ $# != 1 && $# != 3 ]]; then
    echo "usage: $0 PATH_TO_PENSTOCK [SMALL_MB LARGE_MB]   (default: 100 1000)" >&2
    exit 2
fi
penstock=$1 small=${2:-100} large=${3:-1000}
route=(csv parquet jsonl json csv)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PENSTOCK_REDIS_URL REDIS_HOST REDIS_SENTINEL_HOSTS
export PENSTOCK_OUTPUT_DIR=$work/output PENSTOCK_STATE_STORE=$work/state

# Writes about $1 MB of rows that hardly compress, and prints how many.
generate() {
    python3 - "$1" "$work/data/rows.csv" <<'PYTHON'
import random, sys

random.seed(1)
with open(sys.argv[2], "w") as out:
    size, rows = out.write("id,zip,price,paid,note\n"), 0
    while size < int(sys.argv[1]) * 1_000_000:
        rows += 1
        note = f"{random.getrandbits(256):064x} x" if rows % 10 else ""
        size += out.write(f"{2**53 + rows},{rows % 99991:05},{rows % 9973}.{rows % 100:02},true,{note}\n")
print(rows)
PYTHON
}

# Converts the file from format $1 to $2, checks that it has $3 rows, and prints the peak in KiB.
peak() {
    python3 - "$3" "$penstock" run builtin convert_files --timeout 1h --dir "$work/data::/data" \
        --input "{\"input_files\": [\"/data/rows.$1\"], \"output_file_type\": \"$2\"}" <<'PYTHON'
import json, os, subprocess, sys

# A child's peak starts from its parent's, which is why this script imports so little.
child = subprocess.Popen(sys.argv[2:], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
printed = child.stdout.read().decode()
_, status, usage = os.wait4(child.pid, 0)
results = [json.loads(line)["ok"] for line in printed.splitlines() if line.startswith('{"ok"')]
if status != 0 or [result["metadata"]["files"][0]["rows"] for result in results] != [int(sys.argv[1])]:
    sys.exit(printed)
print(usage.ru_maxrss // (1024 if sys.platform == "darwin" else 1))
PYTHON
}

for size in small large; do
    mkdir "$work/data"
    rows=$(generate "${!size}")
    before=$(cksum <"$work/data/rows.csv")
    for ((step = 1; step < ${#route[@]}; step++)); do
        from=${route[step - 1]} to=${route[step]}
        kib=$(peak "$from" "$to" "$rows")
        echo "$from $to $kib" >>"$work/$size"
        rm "$work/data/rows.$from"
    done
    # Quotes differ: text that looks like a number comes back with them.
    if [[ $(tr -d '"' <"$work/data/rows.csv" | cksum) != "$before" ]]; then
        echo "error: the values changed on the way" >&2
        exit 1
    fi
    rm -r "$work/data"
done

paste "$work/small" "$work/large" | awk -v small="$small MB" -v large="$large MB" '
    BEGIN { printf "%-18s %12s %12s %7s\n", "peak memory", small, large, "ratio" }
    {
        printf "%-18s %8.1f MiB %8.1f MiB %7.2f\n", $1 " to " $2, $3 / 1024, $6 / 1024, $6 / $3
        if ($6 / $3 > 1.5) missed = 1
    }
    END { exit missed }'
