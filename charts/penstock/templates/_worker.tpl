{{/*
Each of these takes the worker's values. A value may be missing, as after `helm upgrade --reuse-values`,
and a flag in extraArgs wins, since `penstock serve` refuses one that is given twice.
*/}}

{{- define "penstock.worker.queue" -}}
{{- $queue := hasKey .http "queue" | ternary .http.queue .queue -}}
{{- if not (or (kindIs "invalid" $queue) (regexMatch `"--queue[="]` (toJson .extraArgs))) -}}
{{ int64 $queue }}
{{- end -}}
{{- end -}}

{{- define "penstock.worker.callMemoryMiB" -}}
{{- if and .callMemoryMiB (not (regexMatch `"--memory[="]` (toJson .extraArgs))) -}}
{{ int64 .callMemoryMiB }}
{{- end -}}
{{- end -}}

{{/* Non-empty when a full worker would pass its memory limit. */}}
{{- define "penstock.worker.memoryWarning" -}}
{{- $limit := dig "resources" "limits" "memory" "" . | include "penstock.text" -}}
{{- $number := regexFind `^[0-9.]+` $limit -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $limitMiB := divf (mulf $number (get $units (trimPrefix $number $limit))) 1048576 | int64 -}}
{{- /* Without the value, `penstock serve` has its own default. */ -}}
{{- $callMiB := include "penstock.worker.callMemoryMiB" (merge (pick . "callMemoryMiB" "extraArgs") (dict "callMemoryMiB" 256)) -}}
{{- $bodiesMiB := div (mul (add .parallel (include "penstock.worker.queue" .)) .http.maxBodyBytes) 1048576 -}}
{{- $neededMiB := add (mul .parallel $callMiB) $bodiesMiB 256 -}}
{{- if and $limitMiB $callMiB (gt $neededMiB $limitMiB) -}}
WARNING: a full worker may use {{ $neededMiB }} MiB, and is killed at its limit of {{ $limitMiB }} MiB.
Raise worker.resources.limits.memory, or lower worker.parallel, worker.callMemoryMiB or worker.queue.
{{- end -}}
{{- end -}}

{{/*
Takes the root. A worker cannot start while one of 0.1 uses its Redis, and a rolling update keeps the old pods until
the new ones are ready, so it would never end.
*/}}
{{- define "penstock.worker.checkUpgrade" -}}
{{- $old := lookup "apps/v1" "Deployment" .Release.Namespace (printf "%s-worker" (include "penstock.fullname" .)) -}}
{{- $isOld := dig "metadata" "labels" "app.kubernetes.io/version" "" $old | hasPrefix "0.1." -}}
{{- $stops := and (hasKey .Values.worker "replicas") (eq (int64 .Values.worker.replicas) 0) -}}
{{- if and $isOld (dig "spec" "replicas" 0 $old) (not $stops) -}}
{{- fail "Workers of Penstock 0.1 cannot share a Redis with this version: upgrade with --set worker.replicas=0, then again with the number that you want." -}}
{{- end -}}
{{- end -}}
