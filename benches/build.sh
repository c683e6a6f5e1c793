#!/usr/bin/env bash
# Builds one of the programs that src/programs.rs names, and prints its path.
set -euo pipefail

cd "$(dirname "$0")/.."
cache=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}

# Names packages, not the workspace, so that a row pays only for what it measures.
release() {
    cargo build --locked --release --bin "$@"
    echo "$CARGO_TARGET_DIR/release/$1"
}

redisson() {
    local home=$cache/redisson
    if ! command -v mvn >/dev/null || ! command -v javac >/dev/null; then
        echo "Redisson needs Maven and a JDK, 17 or later (Debian: maven default-jdk-headless)" >&2
        exit 1
    fi
    mkdir -p "$home"
    if ! cmp -s benches/redisson/pom.xml "$home/pom.xml"; then
        mvn --batch-mode --quiet --file benches/redisson dependency:build-classpath "-Dmdep.outputFile=$home/classpath" >&2
        cp benches/redisson/pom.xml "$home"
    fi
    javac -Xlint:all -Werror -proc:none -classpath "$(<"$home/classpath")" -d "$home" benches/redisson/Worker.java
    printf '#!/usr/bin/env bash\nexec java -Dslf4j.internal.verbosity=ERROR -classpath %q Worker\n' \
        "$home:$(<"$home/classpath")" >"$home/worker"
    chmod +x "$home/worker"
    echo "$home/worker"
}

case ${1:-} in
rig) release penstock-benches --package penstock-benches ;;
worker) release penstock-worker --package penstock-benches ;;
penstock) release penstock --package penstock ;;
overhead) release penstock-overhead --package penstock --package penstock-overhead ;;
components)
    make guests >&2
    echo "$PWD/wasm-guest/dist"
    ;;
go-peers)
    go -C benches/go-peers build -o "$cache/bin/penstock-go-peers" .
    echo "$cache/bin/penstock-go-peers"
    ;;
redisson) redisson ;;
*)
    echo "usage: $0 PROGRAM, which is rig or a name from benches/src/programs.rs" >&2
    exit 2
    ;;
esac
