#!/usr/bin/env bash
# Runs `cargo "$@"`, such as `build`, with a compiler that has the wasm32-wasip2 target, installing one if need be.
#
# rustup is the first choice. Where its server cannot be reached, Debian's rustc is unpacked into
# $PENSTOCK_CACHE from the machine's own apt mirror; the system's packages stay untouched.
# PENSTOCK_WASM_RUST=debian takes that route in any case.
set -euo pipefail

target=wasm32-wasip2
cache=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}
debian=$cache/wasm-rust
# A released suite, unlike its backports, keeps one compiler for its lifetime: here, Rust 1.85.
suite=trixie

has_target() {
    [[ ${PENSTOCK_WASM_RUST:-} != debian ]] || return 1
    compgen -G "$(rustc --print target-libdir --target "$target" 2>/dev/null)/libstd-*" >/dev/null
}

debian_mirror() {
    # shellcheck disable=SC2016 # apt expands the field, not the shell
    apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 -E '/debian/?$' ||
        echo http://deb.debian.org/debian
}

install_from_debian() {
    local work=$debian.partial keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror
    if ! command -v apt-get >/dev/null || [[ ! -f $keyring ]]; then
        echo "error: no $target target. Install it with: rustup target add $target" >&2
        exit 1
    fi
    echo "Unpacking Debian's Rust for $target into $debian" >&2
    mirror=$(debian_mirror | head -n1)
    rm -rf "$work"
    mkdir -p "$work"/apt/{lists/partial,cache/archives/partial,none} "$work/root"
    touch "$work/apt/status"
    echo "deb [signed-by=$keyring] $mirror $suite main" >"$work/apt/sources.list"
    local apt=(apt-get -qq -o Acquire::Retries=3 -o Acquire::Languages=none -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)" -o "Dir::Etc::sourcelist=$work/apt/sources.list"
        -o "Dir::Etc::sourceparts=$work/apt/none" -o "Dir::State::lists=$work/apt/lists"
        -o "Dir::State::status=$work/apt/status" -o "Dir::Cache=$work/apt/cache")
    "${apt[@]}" update >&2
    "${apt[@]}" -y --download-only --no-install-recommends install rustc libstd-rust-dev-wasm32 >&2
    for package in "$work"/apt/cache/archives/*.deb; do
        dpkg -x "$package" "$work/root"
    done

    # That rustc needs the libc it came with.
    cat >"$work/root/rustc" <<'WRAPPER'
#!/bin/sh
root=$(dirname "$0")
libs=$root/usr/lib/$(uname -m)-linux-gnu
exec "$libs"/ld-linux-*.so.? --library-path "$libs:$root/usr/lib" \
    "$root/usr/bin/rustc" --sysroot "$root/usr" "$@"
WRAPPER
    chmod +x "$work/root/rustc"
    mv "$work/root" "$debian"
    rm -rf "$work"
}

if ! has_target && [[ ! -x $debian/rustc ]]; then
    mkdir -p "$cache"
    if [[ ${PENSTOCK_WASM_RUST:-} != debian ]] && command -v rustup >/dev/null; then
        RUSTUP_MAX_RETRIES=0 rustup target add "$target" >&2 || true
    fi
    if ! has_target; then
        (
            flock 9
            [[ -x $debian/rustc ]] || install_from_debian
        ) 9>"$debian.lock"
    fi
fi

if ! has_target; then
    # The linker, wasm-component-ld, comes from the usual toolchain.
    tools=$(dirname "$(rustc --print target-libdir)")/bin
    export RUSTC=$debian/rustc PATH=$tools:$tools/gcc-ld:$PATH
    # wasip2 declares Rust 1.87, but its bindings build with this one.
    set -- "$1" --ignore-rust-version "${@:2}"
fi

# A folder of its own, so that this build never waits for the host's, nor disturbs it.
export CARGO_TARGET_DIR=$cache/wasm-target
export CARGO_BUILD_BUILD_DIR=$CARGO_TARGET_DIR
exec cargo "$@"
