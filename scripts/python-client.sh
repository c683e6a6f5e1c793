#!/usr/bin/env bash
# Builds and checks the Python package in python/. Its tools and builds stay in $PENSTOCK_CACHE/python.
#
#   python-client.sh wheel [FOLDER]   builds the wheel and prints its path
#   python-client.sh test [ARG...]    runs pytest on the installed wheel
#   python-client.sh bench [ARG...]   measures the installed wheel
#   python-client.sh installs         installs the package in each documented way, and uses it
#   python-client.sh lint             runs rustfmt, clippy and mypy
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
cache=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}
home=$cache/python
venv=$home/venv

export PENSTOCK_BIN_DIR=${PENSTOCK_BIN_DIR:-${CARGO_TARGET_DIR:-$cache/target}/debug}
export CARGO_TARGET_DIR=$home/target CARGO_BUILD_BUILD_DIR=$home/target
export PATH=$venv/bin:$cache/bin:$PATH

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

install_tools() {
    local requirements=$root/python/requirements.txt installed=$venv/installed-requirements.txt
    cmp -s "$requirements" "$installed" && "$venv/bin/python" -c '' 2>/dev/null && return
    if ! python3 -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        echo "error: this needs python3, version 3.11 or later, with its venv module (Debian: python3-venv)" >&2
        exit 1
    fi
    echo "Installing the Python package's tools into $venv" >&2
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 || python3 -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile -r "$requirements" >&2
    cp "$requirements" "$installed"
}

wheel() {
    maturin build --release --manifest-path "$root/python/Cargo.toml" --out "$work/wheel" >&2
    mkdir -p "$1"
    cp "$work"/wheel/*.whl "$1"
    echo "$1/$(basename "$work"/wheel/*.whl)"
}

install_wheel() {
    local built
    built=$(wheel "$work")
    pip install --quiet --disable-pip-version-check --no-deps --force-reinstall "$built"
}

installs() {
    local built source port
    built=$(wheel "$work")
    cd "$work"
    # shellcheck source=SCRIPTDIR/kube-common.sh
    . "$root/scripts/kube-common.sh"
    port=$(free_ports 1)
    redis-server --bind 127.0.0.1 --port "$port" --save '' >redis.log &
    redis=$!
    trap 'kill "$redis"; rm -rf "$work"' EXIT
    await "$redis" redis.log redis-cli -h 127.0.0.1 -p "$port" ping
    unset IS_LOCKING_DISABLED "${!PENSTOCK_REDIS_@}" "${!REDIS_@}"
    for source in "$built" "$root/python" "git+file://$root@$(git -C "$root" rev-parse HEAD)#subdirectory=python"; do
        "${PYTHON:-python3}" -m venv --clear fresh
        fresh/bin/pip install --quiet --disable-pip-version-check "$source"
        PENSTOCK_REDIS_URL=redis://127.0.0.1:$port fresh/bin/python -I -c '
import penstock_client
penstock_client.Client().init()
first, second = (penstock_client.Client().lock("database", max_locks=1) for _ in range(2))
with first:
    assert second.try_acquire() is None'
        echo "ok: pip install $source"
    done
}

lint() {
    cd "$root/python"
    cargo fmt --check
    cargo clippy --release --locked -- -D warnings
    mypy --cache-dir="$home/mypy" penstock_client benches tests/typed.py
}

command=${1:-}
case $command in
wheel | test | bench | installs | lint) shift ;;
*)
    echo "usage: $0 wheel|test|bench|installs|lint" >&2
    exit 2
    ;;
esac

install_tools
case $command in
wheel) wheel "${1:-$root/python/dist}" ;;
test)
    install_wheel
    cd "$root/python"
    pytest "$@"
    ;;
bench)
    install_wheel
    PYTHONPATH=$root/python/tests python "$root/python/benches/compare.py" "$@"
    ;;
*) "$command" ;;
esac
