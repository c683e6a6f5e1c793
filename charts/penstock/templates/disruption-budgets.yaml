{{- if .Values.podDisruptionBudget.enabled }}
{{- /* None for Redis: a budget on a single pod either does nothing or blocks every node drain. */}}
{{- range .Values.worker.enabled | ternary (list "operator" "worker") (list "operator") }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "penstock.metadata" (list $ .) | nindent 2 }}
spec:
  maxUnavailable: {{ include "penstock.text" $.Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "penstock.selector" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
