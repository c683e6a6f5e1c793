{{- define "penstock.image" -}}
{{- $image := .Values.image -}}
image: {{ printf "%s:%s%s" $image.repository (include "penstock.text" ($image.tag | default .Chart.AppVersion)) (empty $image.digest | ternary "" (printf "@%s" $image.digest)) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end -}}

{{/* Takes (list ROOT COMPONENT VALUES), like the next one. */}}
{{- define "penstock.podMetadata" -}}
labels:
  {{- merge (include "penstock.labels" (initial .) | fromYaml) (last .).podLabels | toYaml | nindent 2 }}
{{- with (last .).podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{- define "penstock.podSettings" -}}
{{- $root := first . -}}
# A Service named "redis" would otherwise inject REDIS_PORT=tcp://...
enableServiceLinks: false
securityContext:
  {{- toYaml $root.Values.podSecurityContext | nindent 2 }}
{{- with $root.Values.imagePullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $field, $value := pick (last .) "affinity" "nodeSelector" "priorityClassName" "tolerations" "topologySpreadConstraints" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{/* Takes a component's values. */}}
{{- define "penstock.containerSettings" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
resources:
  {{- toYaml .resources | nindent 2 }}
{{- end -}}

{{- define "penstock.httpProbes" -}}
startupProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 150
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 5
  timeoutSeconds: 5
{{- end -}}

{{/* Takes (list VARIABLE SECRET KEY). */}}
{{- define "penstock.secretEnv" -}}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef:
      name: {{ index . 1 | quote }}
      key: {{ index . 2 | quote }}
{{- end -}}
