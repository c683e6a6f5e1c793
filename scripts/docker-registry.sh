#!/usr/bin/env bash
# Unpacks Debian's docker-registry into the cache, unless one is on PATH. The system's packages stay untouched.
set -euo pipefail

cache="${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}"
if [[ -x "$cache/bin/docker-registry" ]] || command -v docker-registry >/dev/null; then
    exit 0
fi
if ! command -v apt-get >/dev/null; then
    echo "The OCI tests need the CNCF Distribution registry: put it on PATH as docker-registry." >&2
    exit 1
fi

mkdir -p "$cache/bin"
work="$(mktemp -d "$cache/docker-registry.XXXXXX")"
trap 'rm -rf "$work"' EXIT
cd "$work"

# Private package lists need no root, and are there even where an image has deleted the system's.
mkdir -p lists/partial apt-cache
apt=(apt-get -qq -o "Dir::State::lists=$work/lists" -o "Dir::Cache=$work/apt-cache" -o "APT::Sandbox::User=$(id -un)")
"${apt[@]}" update
"${apt[@]}" download docker-registry
dpkg -x docker-registry_*.deb unpacked
mv unpacked/usr/bin/docker-registry "$cache/bin/docker-registry"
