.PHONY: docker-registry bench-temporal

test-tools: docker-registry

docker-registry:
	@scripts/docker-registry.sh

bench-temporal: guests ## Measure `penstock serve` as a Temporal worker
	cargo build $(CARGO_FLAGS) --release --bin penstock
	"$$(scripts/python-env.sh)/bin/python" benches/temporal.py $(CARGO_TARGET_DIR)/release/penstock $(BENCH_FLAGS)
