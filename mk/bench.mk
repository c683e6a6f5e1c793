.PHONY: bench lint-bench

lint-extra: lint-bench

BENCH_JSON ?= $(PENSTOCK_CACHE)/bench.json

# The rig builds whatever else the chosen rows need.
bench: redis-tools ## Measure Penstock beside its peers (BENCH="contended --rounds 9", or --help)
	rig=$$(benches/build.sh rig) && "$$rig" --json "$(BENCH_JSON)" $(BENCH)

lint-bench:
	go -C benches/go-peers vet ./...
	benches/build.sh redisson >/dev/null
