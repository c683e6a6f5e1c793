apiVersion: v2
name: penstock
description: Fleet-wide locks and trackers, declared with kubectl and enforced by Redis
type: application
version: 0.2.0
appVersion: 0.2.0
# CEL validation rules in CRDs are stable from 1.29.
kubeVersion: ">=1.29.0-0"
keywords: [concurrency, semaphore, redis, operator, webassembly]
