{{- if .Values.worker.enabled }}
{{- $worker := .Values.worker }}
{{- $components := $worker.components }}
{{- $temporal := $worker.temporal }}
{{- $name := printf "%s-worker" (include "penstock.fullname" .) }}
{{- $delay := $worker.http.enabled | ternary (int64 $worker.shutdownDelaySeconds) 0 }}
{{- if not (or $worker.http.enabled $temporal.address) }}
{{- fail "Nothing could call the workers: set worker.http.enabled or worker.temporal.address." }}
{{- end }}
{{- if ne (empty $temporal.address) (empty $temporal.taskQueue) }}
{{- fail "Set both worker.temporal.address and worker.temporal.taskQueue, or neither." }}
{{- end }}
{{- if and (dig "only" "credentials" list $worker) (not (has "--allow-credentials" $worker.extraArgs)) }}
{{- fail "worker.only.credentials narrows a grant that is not given: add --allow-credentials to worker.extraArgs." }}
{{- end }}
{{- include "penstock.worker.checkUpgrade" . }}
{{- if and $temporal.tls.clientCertificate (not $temporal.tls.existingSecret) }}
{{- fail "worker.temporal.tls.clientCertificate needs worker.temporal.tls.existingSecret, with the keys tls.crt and tls.key." }}
{{- end -}}
# With no rights: it is here to carry cloud identity annotations, such as for an S3 state store.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "penstock.metadata" (list . "worker") | nindent 2 }}
  {{- with $worker.serviceAccountAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "penstock.metadata" (list . "worker") | nindent 2 }}
spec:
  {{- if hasKey $worker "replicas" }}
  replicas: {{ int64 $worker.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "penstock.selector" (list . "worker") | nindent 6 }}
  template:
    metadata:
      {{- include "penstock.podMetadata" (list . "worker" $worker) | nindent 6 }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      # A worker needs up to 5 s after the grace period to release its permits.
      terminationGracePeriodSeconds: {{ add $delay (int64 $worker.gracePeriodSeconds) 10 }}
      {{- include "penstock.podSettings" (list . "worker" $worker) | nindent 6 }}
      containers:
        - name: worker
          {{- include "penstock.image" . | nindent 10 }}
          command: [penstock, serve]
          args:
            - --probe-listen={{ .Values.listenHost }}:9090
            {{- if $worker.http.enabled }}
            - --listen={{ .Values.listenHost }}:8080
            - --max-body={{ int64 $worker.http.maxBodyBytes }}
            {{- end }}
            {{- if $temporal.address }}
            - {{ include "penstock.literal" (printf "--temporal=%s" $temporal.address) }}
            - {{ include "penstock.literal" (printf "--task-queue=%s" $temporal.taskQueue) }}
            {{- end }}
            - --parallel={{ int64 $worker.parallel }}
            {{- with include "penstock.worker.queue" $worker }}
            - --queue={{ . }}
            {{- end }}
            {{- with include "penstock.worker.callMemoryMiB" $worker }}
            - --memory={{ . }}MiB
            {{- end }}
            - --grace-period={{ int64 $worker.gracePeriodSeconds }}s
            {{- range $worker.allowHosts }}
            - {{ include "penstock.literal" (printf "--allow-host=%s" .) }}
            {{- end }}
            {{- range $list, $flag := dict "locks" "lock" "trackers" "tracker" "state" "state" "credentials" "credentials" }}
            {{- range dig "only" $list list $worker }}
            - {{ include "penstock.literal" (printf "--only-%s=%s" $flag .) }}
            {{- end }}
            {{- end }}
            {{- with $worker.outputRetention }}
            - --output-retention={{ . }}
            {{- end }}
            {{- range concat $worker.extraArgs $components.oci }}
            - {{ include "penstock.literal" . }}
            {{- end }}
            {{- if $components.configMap }}
            - /components/config-map
            {{- end }}
            {{- if $components.volume }}
            - /components/volume
            {{- end }}
          workingDir: /tmp
          env:
            # The compile cache and the state store live here, apart from /tmp, which guests may be granted.
            - {name: HOME, value: /var/lib/penstock}
            - name: PENSTOCK_NAMESPACE
              value: {{ $worker.namespace | default .Release.Namespace | quote }}
            - name: PENSTOCK_INSTANCE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- if $worker.requireDeclared }}
            - {name: PENSTOCK_REQUIRE_DECLARED, value: "true"}
            {{- end }}
            {{- include "penstock.redis.env" . | nindent 12 }}
            {{- if $worker.http.enabled }}
            {{- include "penstock.secretEnv" (list "PENSTOCK_HTTP_TOKEN" ($worker.http.existingSecret | default $name) $worker.http.tokenKey) | nindent 12 }}
            {{- end }}
            {{- if $delay }}
            # Every node takes a moment to stop sending calls to a pod that is terminating.
            - {name: PENSTOCK_SHUTDOWN_DELAY, value: {{ $delay }}s}
            {{- end }}
            {{- if $components.pullSecret }}
            - {name: DOCKER_CONFIG, value: /etc/penstock/registry}
            {{- end }}
            {{- if $temporal.address }}
            - name: TEMPORAL_NAMESPACE
              value: {{ include "penstock.literal" $temporal.namespace }}
            {{- with $temporal.existingSecret }}
            {{- include "penstock.secretEnv" (list "TEMPORAL_API_KEY" . $temporal.apiKeyKey) | nindent 12 }}
            {{- end }}
            {{- if or $temporal.tls.enabled $temporal.tls.existingSecret }}
            - {name: TEMPORAL_TLS, value: "true"}
            {{- end }}
            {{- if and $temporal.tls.existingSecret $temporal.tls.caKey }}
            - name: TEMPORAL_TLS_SERVER_CA_CERT_PATH
              value: /etc/penstock/temporal-tls/{{ $temporal.tls.caKey }}
            {{- end }}
            {{- if $temporal.tls.clientCertificate }}
            - {name: TEMPORAL_TLS_CLIENT_CERT_PATH, value: /etc/penstock/temporal-tls/tls.crt}
            - {name: TEMPORAL_TLS_CLIENT_KEY_PATH, value: /etc/penstock/temporal-tls/tls.key}
            {{- end }}
            {{- end }}
            {{- with $worker.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9090}
            {{- if $worker.http.enabled }}
            - {name: http, containerPort: 8080}
            {{- end }}
          {{- include "penstock.httpProbes" . | nindent 10 }}
          {{- include "penstock.containerSettings" $worker | nindent 10 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: penstock-home, mountPath: /var/lib/penstock}
            {{- if $components.configMap }}
            - {name: config-map, mountPath: /components/config-map, readOnly: true}
            {{- end }}
            {{- if $components.volume }}
            - {name: volume, mountPath: /components/volume, readOnly: true}
            {{- end }}
            {{- if $components.pullSecret }}
            - {name: registry, mountPath: /etc/penstock/registry, readOnly: true}
            {{- end }}
            {{- if $temporal.tls.existingSecret }}
            - {name: temporal-tls, mountPath: /etc/penstock/temporal-tls, readOnly: true}
            {{- end }}
            {{- include "penstock.redis.mounts" . | trim | nindent 12 }}
            {{- with $worker.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: penstock-home, emptyDir: {}}
        {{- with $components.configMap }}
        - name: config-map
          configMap:
            name: {{ quote . }}
        {{- end }}
        {{- with $components.volume }}
        - name: volume
          {{- toYaml . | nindent 10 }}
        {{- end }}
        {{- with $components.pullSecret }}
        - name: registry
          secret:
            secretName: {{ quote . }}
            items:
              - {key: .dockerconfigjson, path: config.json}
        {{- end }}
        {{- with $temporal.tls.existingSecret }}
        - name: temporal-tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- include "penstock.redis.volumes" . | trim | nindent 8 }}
        {{- with $worker.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "penstock.metadata" (list . "worker") | nindent 2 }}
spec:
  selector:
    {{- include "penstock.selector" (list . "worker") | nindent 4 }}
  ports:
    {{- if $worker.http.enabled }}
    - {name: http, port: 8080, targetPort: http}
    {{- end }}
    - {name: metrics, port: 9090, targetPort: metrics}
{{- end }}
