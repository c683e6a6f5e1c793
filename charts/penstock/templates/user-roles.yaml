{{- if .Values.rbac.aggregate }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "penstock.clusterName" . }}:view
  labels:
    {{- include "penstock.labels" (list . "rbac") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [penstock.dev]
    resources: [locks, locks/status, locks/scale, trackers, trackers/status]
    verbs: [get, list, watch]
---
# No status: whoever could write it could forge "Idle".
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "penstock.clusterName" . }}:edit
  labels:
    {{- include "penstock.labels" (list . "rbac") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [penstock.dev]
    resources: [locks, trackers]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [penstock.dev]
    resources: [locks/scale]
    verbs: [get, update, patch]
{{- end }}
