#!/usr/bin/env bash
# Makes the named tools available in $PENSTOCK_CACHE/bin: by default etcd, kube-apiserver,
# kube-controller-manager, kubectl and helm. A tool in $KUBEBUILDER_ASSETS, or a fitting one on
# PATH, is used as it is. The rest are built from tests/kube-tools.
set -euo pipefail

module=$(cd "$(dirname "$0")/../tests/kube-tools" && pwd)
bin=${PENSTOCK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/penstock}/bin
version=$(awk '$1 == "k8s.io/kubernetes" { print $2; exit }' "$module/go.mod")
minor=$(cut -d. -f2 <<<"$version")

# Whether the program $2 is a version of the tool $1 that the tests are known to work with.
fits() {
  case $1 in
    etcd) [[ $("$2" --version) =~ Version:\ 3\.([5-9]|[1-9][0-9])\. ]] ;;
    helm) [[ $("$2" version --short) == v4* ]] ;;
    kubectl) [[ $("$2" version --client) =~ Client\ Version:\ v1\.($((minor - 1))|$minor|$((minor + 1)))\. ]] ;;
    *) [[ $("$2" --version) == *" v1.$minor."* ]] ;;
  esac 2>/dev/null
}

package_of() {
  case $1 in
    etcd) echo go.etcd.io/etcd/server/v3 ;;
    helm) echo helm.sh/helm/v4/cmd/helm ;;
    *) echo "k8s.io/kubernetes/cmd/$1" ;;
  esac
}

(($#)) || set -- etcd kube-apiserver kube-controller-manager kubectl helm
mkdir -p "$bin"
packages=()
for tool in "$@"; do
  if [[ -n ${KUBEBUILDER_ASSETS:-} && -x $KUBEBUILDER_ASSETS/$tool ]] || fits "$tool" "$bin/$tool"; then
    continue
  fi
  rm -f "$bin/$tool"
  if found=$(command -v "$tool") && fits "$tool" "$found"; then
    ln -s "$found" "$bin/$tool"
  else
    packages+=("$(package_of "$tool")")
  fi
done
((${#packages[@]})) || exit 0

if ! command -v go >/dev/null; then
  echo "Building ${packages[*]} needs Go: install it from https://go.dev/dl and run this again." >&2
  exit 1
fi
echo "Building ${packages[*]} into $bin. The first time takes about ten minutes." >&2
# Built aside and then moved, so that an interrupted build leaves no half-written tool.
built=$(mktemp -d "$bin/.kube-tools.XXXXXX")
trap 'rm -rf "$built"' EXIT
stamp=k8s.io/component-base/version
CGO_ENABLED=0 go -C "$module" build -gcflags=all=-dwarf=false \
  -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=1 -X $stamp.gitMinor=$minor" \
  -o "$built/" "${packages[@]}"
[[ ! -e $built/server ]] || mv "$built/server" "$built/etcd"
mv "$built"/* "$bin/"
