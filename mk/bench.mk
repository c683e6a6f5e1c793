.PHONY: bench lint-bench

lint-extra: lint-bench

BENCH_JSON ?= $(PENSTOCK_CACHE)/bench.json

# The rig builds whatever else the chosen rows need. Checkouts share compiled code, so it is told which one this is.
bench: redis-tools ## Measure Penstock beside its peers (BENCH="contended --rounds 9", or --help)
	rig=$$(benches/build.sh rig) && CARGO_MANIFEST_DIR="$(CURDIR)/benches" "$$rig" --json "$(BENCH_JSON)" $(BENCH)

lint-bench:
	go -C benches/go-peers vet ./...
	benches/build.sh redisson >/dev/null
