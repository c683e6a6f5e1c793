{{- /*
A Secret with one random value that upgrades keep. Takes (list ROOT COMPONENT KEY).
`helm template` cannot look the old value up, so GitOps users name an existing Secret instead.
*/ -}}
{{- define "penstock.randomSecret" -}}
{{- $root := first . }}
{{- $old := lookup "v1" "Secret" $root.Release.Namespace (printf "%s-%s" (include "penstock.fullname" $root) (index . 1)) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "penstock.metadata" (initial .) | nindent 2 }}
type: Opaque
data:
  {{ last . | quote }}: {{ dig "data" (last .) "" $old | default (randAlphaNum 40 | b64enc) | quote }}
{{- end -}}

{{- if and (include "penstock.redis.bundled" .) (not .Values.redis.existingSecret) }}
{{- include "penstock.randomSecret" (list . "redis" .Values.redis.passwordKey) }}
{{- end }}
{{- if and .Values.worker.enabled .Values.worker.http.enabled (not .Values.worker.http.existingSecret) }}
{{- include "penstock.randomSecret" (list . "worker" .Values.worker.http.tokenKey) }}
{{- end }}
