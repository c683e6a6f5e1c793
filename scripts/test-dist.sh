#!/usr/bin/env bash
# Installs Penstock outside the checkout in each way that it is handed out, and runs the main job with each.
#
#   test-dist.sh FOLDER VERSION [WAY...]     the ways: archives, crates, git, chart and wheel (default: all)
set -euo pipefail

dist=$(realpath "${1:?usage: scripts/test-dist.sh FOLDER VERSION [WAY...]}")
version=${2:?usage: scripts/test-dist.sh FOLDER VERSION [WAY...]}
ways=("${@:3}")
((${#ways[@]})) || ways=(archives crates git chart wheel)
repo=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=SCRIPTDIR/kube-common.sh
. "$repo/scripts/kube-common.sh"
require redis-server redis-cli helm

work=$(mktemp -d)
cd "$work"
port=$(free_ports 1)
redis-server --bind 127.0.0.1 --port "$port" --save '' >redis.log &
redis=$!
clean_up() {
    kill "$redis"
    rm -rf "$work"
}
trap clean_up EXIT
await "$redis" redis.log redis-cli -h 127.0.0.1 -p "$port" ping
unset IS_LOCKING_DISABLED CLEANUP_BASE_PATHS ATLAN_CLEANUP_BASE_PATHS "${!PENSTOCK_REDIS_@}" "${!REDIS_@}"
export PENSTOCK_REDIS_URL=redis://127.0.0.1:$port PENSTOCK_STATE_STORE=$work/state PENSTOCK_OUTPUT_DIR=$work/output

# exits CODE COMMAND...
exits() {
    local code=0
    "${@:2}" >out 2>&1 || code=$?
    [[ $code == "$1" ]] || { echo "error: exit code $code, not $1, from: ${*:2}" && cat out && exit 1; } >&2
}

says() {
    grep -qF -- "$1" out || { echo "error: no '$1' in:" && cat out && exit 1; } >&2
}

# limits_commands PENSTOCK: the declared limit keeps a second command out.
limits_commands() {
    export PENSTOCK_NAMESPACE=n$((++namespaces))
    exits 0 "$1" init
    exits 0 "$1" apply -f - <<<'{"apiVersion": "penstock.dev/v1alpha1", "kind": "Lock",
        "metadata": {"name": "database"}, "spec": {"maxLocks": 1}}'
    exits 75 "$1" exec --lock database -- "$1" exec --lock database --wait 0 -- true
    exits 0 "$1" exec --lock database -- "$1" status
    says 1/1
}

# main_job PENSTOCK [COMPONENT]: a command and an activity share that lock.
main_job() {
    local component=${2:-$repo/wasm-guest/dist/examples.wasm}
    limits_commands "$1"
    exits 0 "$1" run "$component" hold
    says '{"ok":'
    exits 75 "$1" exec --lock database -- "$1" run "$component" hold --timeout 1s
}

prints_the_crds() {
    "$1" crds lock | diff - "$repo/crds/locks.penstock.dev.yaml"
}

archives() {
    local name
    for name in penstock penstock-operator; do
        tar -xzf "$dist/$name-$version-$(uname -m)-linux.tar.gz" --strip-components=1 --one-top-level=archives
    done
    main_job archives/penstock
    prints_the_crds archives/penstock-operator
}

crates() {
    local crate name
    mkdir -p crates/.cargo
    # A package carries no profile. With the workspace's, the dependencies that are built already will do.
    sed -n '/^\[profile\.release\]/,$p' "$repo/Cargo.toml" >crates/.cargo/config.toml
    # No registry has these, so they find each other here.
    echo '[patch.crates-io]' >>crates/.cargo/config.toml
    for crate in "$dist"/*-"$version".crate; do
        name=$(basename "$crate" "-$version.crate")
        tar -xzmf "$crate" -C crates
        diff "$repo/LICENSE-MIT" "crates/$name-$version/LICENSE-MIT"
        diff "$repo/LICENSE-APACHE" "crates/$name-$version/LICENSE-APACHE"
        echo "$name.path = '$work/crates/$name-$version'" >>crates/.cargo/config.toml
    done
    for name in penstock penstock-operator; do
        # This points the package's lock file at the patches, and keeps its other versions.
        (cd "crates/$name-$version" && cargo metadata --quiet --format-version 1 >/dev/null)
        cargo install --locked --path "crates/$name-$version" --root crates
    done

    cargo init --quiet --lib --vcs none crates/activity
    cp "$repo/Cargo.lock" crates/activity
    printf 'penstock-guest = "%s"\n[lib]\ncrate-type = ["cdylib"]\n' "$version" >>crates/activity/Cargo.toml
    cat >crates/activity/src/lib.rs <<'RUST'
#[penstock_guest::activity(needs_lock(name = "database", max_locks = 3))]
fn hold() -> Result<(), penstock_guest::Failure> {
    Ok(())
}

penstock_guest::export!(hold);
RUST
    (cd crates/activity && "$repo/scripts/wasm-cargo.sh" build --quiet --release --target wasm32-wasip2 --target-dir target)
    main_job crates/bin/penstock crates/activity/target/wasm32-wasip2/release/activity.wasm
    prints_the_crds crates/bin/penstock-operator
}

forget_own_crates() {
    cargo clean --quiet --release --workspace --manifest-path "$repo/Cargo.toml"
}

from_git() {
    local source=(--locked --git "file://$repo" --rev "$(git -C "$repo" rev-parse HEAD)" penstock)
    # Cargo would take the clone's crates and the checkout's for each other, in the build folder that they share.
    forget_own_crates
    trap 'forget_own_crates; clean_up' EXIT
    cargo install "${source[@]}" --root git
    main_job git/bin/penstock

    cargo install "${source[@]}" --root reduced --no-default-features
    limits_commands reduced/bin/penstock
    exits 2 reduced/bin/penstock run examples.wasm hold --input '{}'
    says '--features run'
    exits 2 reduced/bin/penstock serve --help
    says '--features serve'
}

chart() {
    exits 0 helm template penstock "$dist/penstock-chart-$version.tgz" --set worker.enabled=true
    says 'name: locks.penstock.dev'
    says "penstock:$version"
}

wheel() {
    python3 -m venv venv
    venv/bin/pip install --quiet --disable-pip-version-check --no-index "$dist"/penstock_client-"$version"-*.whl
    diff "$repo/LICENSE-MIT" venv/lib/*/site-packages/penstock_client-*/licenses/LICENSE-MIT
    venv/bin/python -I -c '
import penstock_client
penstock_client.Client().init()
first, second = (penstock_client.Client().lock("python", max_locks=1) for _ in range(2))
with first:
    assert second.try_acquire() is None'
}

(cd "$dist" && sha256sum --quiet --check SHA256SUMS)
namespaces=0
for way in "${ways[@]}"; do
    case $way in
    archives | crates | chart | wheel) "$way" ;;
    git) from_git ;;
    *) echo "error: no way is called $way" >&2 && exit 2 ;;
    esac
    echo "ok: $way"
done
