{{/*
The prefix of every object's name, at most 40 characters: a StatefulSet's pods cannot be created once
its name passes 52. A prefix that had to be cut or repaired ends in a hash, so releases stay distinct.
*/}}
{{- define "penstock.fullname" -}}
{{- $wanted := .Values.fullnameOverride | default (contains "penstock" .Release.Name | ternary .Release.Name (printf "%s-penstock" .Release.Name)) -}}
{{- if regexMatch "^[a-z][-a-z0-9]{0,39}$" $wanted -}}
{{- $wanted -}}
{{- else -}}
{{- $repaired := regexReplaceAll "^([0-9])" (replace "." "-" $wanted) "p${1}" -}}
{{- printf "%s-%s" (trunc 31 $repaired | trimAll "-") (sha256sum $wanted | trunc 8) -}}
{{- end -}}
{{- end -}}

{{/* The prefix of cluster-wide objects, which must differ between namespaces too. */}}
{{- define "penstock.clusterName" -}}
{{ include "penstock.fullname" . }}:{{ .Release.Namespace }}
{{- end -}}

{{/* Takes (list ROOT COMPONENT), like the next two. */}}
{{- define "penstock.selector" -}}
app.kubernetes.io/name: penstock
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "penstock.labels" -}}
{{- $root := first . -}}
{{ include "penstock.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ printf "penstock-%s" $root.Chart.Version | replace "+" "_" | quote }}
{{- end -}}

{{/* Ends inside `labels`, so that the caller can add more. */}}
{{- define "penstock.metadata" -}}
name: {{ include "penstock.fullname" (first .) }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "penstock.labels" . | nindent 2 }}
{{- end -}}

{{/* A value as text. Helm reads every number in a values file as a float, and would print 1e+06. */}}
{{- define "penstock.text" -}}
{{- if and (kindIs "float64" .) (eq (floor .) (float64 .)) -}}{{ int64 . }}{{- else -}}{{ . }}{{- end -}}
{{- end -}}

{{/* A value for `args` or `env`, where Kubernetes would otherwise expand $(NAME) and $$. */}}
{{- define "penstock.literal" -}}
{{ include "penstock.text" . | replace "$" "$$" | quote }}
{{- end -}}
