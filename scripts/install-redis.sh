#!/usr/bin/env bash
# Puts redis-server, redis-cli and valkey-server in $PENSTOCK_CACHE/bin, unless the machine has them; or the programs
# that are named, of which redis-server-8 may be one.
# Packages are unpacked into the cache; the system's own are left alone.
set -euo pipefail

cache=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}
PATH=$cache/bin:$PATH
redis_8=8.8.0

fits() {
    local major
    major=$("$1" --version 2>/dev/null | sed -nE 's/.* v=([0-9]+)\..*/\1/p')
    [ "${major:-0}" -ge "${2:-7}" ]
}

fail() {
    echo "$1 7.0 or later is missing, and $2. Install it and put it on PATH." >&2
    exit 1
}

# Uses the machine's own mirror, with the backports suite too, which is where Debian 12 has Valkey.
private_apt() {
    apt-get -qq -o "Dir::Etc::sourcelist=$work/sources.list" -o "Dir::Etc::sourceparts=$work/none" \
        -o "Dir::State::lists=$work/lists" -o "Dir::Cache=$work/cache" \
        -o Debug::NoLocking=true -o "APT::Sandbox::User=$(id -un)" "$@"
}

list_sources() {
    local id codename mirror keyring
    # shellcheck disable=SC1091 # It belongs to the machine.
    read -r id codename < <(. /etc/os-release && echo "$ID ${VERSION_CODENAME:-}")
    # shellcheck disable=SC2016 # The fields are apt's, not the shell's.
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $codename" | sed -n 1p)
    keyring=/usr/share/keyrings/$id-archive-keyring.gpg
    if [ -z "$mirror" ] || [ ! -f "$keyring" ]; then
        fail "$1" "apt here uses neither Debian's nor Ubuntu's archive"
    fi
    local components=main
    [ "$id" = debian ] || components="main universe"
    for suite in "$codename" "$codename-updates" "$codename-backports"; do
        echo "deb [signed-by=$keyring] $mirror $suite $components"
    done
}

wrap() {
    local root=$1 program=$2 libraries
    libraries=$(find "$root" -name '*.so*' -printf '%h\n' | sort -u | paste -sd:)
    printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' "$libraries" "$root/usr/bin/$program" >"$work/wrapper"
    chmod +x "$work/wrapper"
    mv "$work/wrapper" "$cache/bin/$program"
    hash -r
}

install() {
    local program=$1 root=$cache/$1
    command -v apt-get >/dev/null || fail "$program" "there is no apt to fetch it with"
    echo "Installing $program into $root" >&2
    mkdir -p "$work/lists/partial" "$work/cache/archives/partial" "$work/none" "$cache/bin"
    list_sources "$program" >"$work/sources.list"
    # A suite that is gone does not matter while another has the package.
    private_apt update || true
    rm -f "$work"/cache/archives/*.deb
    # First the libraries that the machine lacks, then the packages themselves, whichever version it has.
    local packages=("$program" "${program%-server}-tools")
    if ! private_apt install --yes --download-only --no-install-recommends "${packages[@]}" ||
        ! (cd "$work/cache/archives" && private_apt -o Dir::State::status=/dev/null download "${packages[@]}"); then
        fail "$program" "apt could not fetch it"
    fi
    rm -rf "$root"
    for package in "$work"/cache/archives/*.deb; do
        dpkg -x "$package" "$root"
    done
    wrap "$root" "$program"
    fits "$program" || fail "$program" "the one that apt offers is older"
}

# It is conda-forge's build, since Debian 12 and Ubuntu 24.04 have none.
install_redis_8() {
    local root=$cache/programs/redis-server-$redis_8
    if ! command -v micromamba >/dev/null; then
        echo "Redis 8 is missing: put micromamba on PATH to fetch it with, or a Redis 8 named redis-server-8." >&2
        exit 1
    fi
    echo "Installing redis-server=$redis_8 from conda-forge into $root" >&2
    rm -rf "$root"
    mkdir -p "$cache/bin" "$cache/programs"
    micromamba create --quiet --yes --prefix "$root" --override-channels --channel conda-forge "redis-server=$redis_8" >&2
    "$root/bin/redis-server" --version >/dev/null
    ln -sf "$root/bin/redis-server" "$cache/bin/redis-server-8"
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
[ $# -gt 0 ] || set -- redis-server valkey-server
for program in "$@"; do
    case $program in
        redis-server-8) fits "$program" 8 || install_redis_8 ;;
        *) fits "$program" || install "$program" ;;
    esac
done
if [[ " $* " == *" redis-server "* ]] && ! command -v redis-cli >/dev/null; then
    [ -x "$cache/redis-server/usr/bin/redis-cli" ] || install redis-server
    wrap "$cache/redis-server" redis-cli
fi
