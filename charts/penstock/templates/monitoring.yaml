{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.serviceMonitor.enabled }}
{{- range .Values.worker.enabled | ternary (list "operator" "worker") (list "operator") }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "penstock.metadata" (list $ .) | nindent 2 }}
    {{- with $monitoring.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "penstock.selector" (list $ .) | nindent 6 }}
  endpoints:
    - port: metrics
      path: /metrics
      interval: {{ $monitoring.serviceMonitor.interval }}
      # Keeps a Lock's own namespace label from being replaced by the pod's.
      honorLabels: true
{{- end }}
{{- end }}
{{- if $monitoring.alerts.enabled }}
{{- $job := printf "{job=\"%s-operator\"}" (include "penstock.fullname" .) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "penstock.metadata" (list . "alerts") | nindent 2 }}
    {{- with $monitoring.alerts.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    - name: penstock
      rules:
        - alert: PenstockOperatorHasNoLeader
          expr: absent(penstock_operator_leader{{ $job }} == 1)
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: No Penstock operator is leading, so spec changes are not applied and status is stale.
        - alert: PenstockRedisUnavailable
          expr: max(penstock_operator_redis_up{{ $job }}) == 0
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: The Penstock operator cannot use Redis. Clients that cannot either get no permits.
        - alert: PenstockResourceNotReady
          expr: penstock_operator_resource_ready{{ $job }} == 0 and on () max(penstock_operator_redis_up{{ $job }}) == 1
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: {{ "Redis does not enforce {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }}. Its Ready condition says why." | quote }}
        - alert: PenstockLockBacklog
          expr: penstock_operator_lock_waiting{{ $job }} > {{ int64 $monitoring.alerts.backlogWaiters }}
          for: {{ $monitoring.alerts.backlogFor }}
          labels: {severity: warning}
          annotations:
            summary: {{ "{{ $value }} are waiting for Lock {{ $labels.namespace }}/{{ $labels.name }}." | quote }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "penstock.metadata" (list . "dashboard") | nindent 2 }}
    {{- with $monitoring.dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  penstock.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
