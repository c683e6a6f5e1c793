{{- /* Takes (list ROOT COMPONENT PEERS_BY_PORT). */ -}}
{{- define "penstock.ingressPolicy" -}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "penstock.metadata" (slice . 0 2) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "penstock.selector" (slice . 0 2) | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* A rule with no peers would admit everyone, so an empty list gets no rule. */}}
  {{- $rules := list }}
  {{- range $port, $peers := last . }}
  {{- if $peers }}
  {{- $rules = append $rules (dict "ports" (list (dict "port" $port)) "from" $peers) }}
  {{- end }}
  {{- end }}
  ingress:
    {{- toYaml $rules | nindent 4 }}
{{- end -}}

{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{ include "penstock.ingressPolicy" (list . "operator" (dict "metrics" $policy.scrapers)) }}
{{- if .Values.worker.enabled }}
{{ include "penstock.ingressPolicy" (list . "worker" (dict "http" $policy.clients "metrics" $policy.scrapers)) }}
{{- end }}
{{- if include "penstock.redis.bundled" . }}
{{- $own := dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/name" "penstock" "app.kubernetes.io/instance" .Release.Name)) }}
{{ include "penstock.ingressPolicy" (list . "redis" (dict "redis" (prepend $policy.clients $own))) }}
{{- end }}
{{- end }}
