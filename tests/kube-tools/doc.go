// Package kubetools pins the Kubernetes control plane, kubectl and Helm that the tests run against.
//
// They are the tool dependencies in go.mod, and scripts/install-kube-tools.sh builds them.
package kubetools
