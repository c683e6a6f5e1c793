.PHONY: bench lint-bench

lint-extra: lint-bench

REDSYNC := $(PENSTOCK_CACHE)/bin/redsync-worker
BENCH_JSON ?= $(PENSTOCK_CACHE)/bench.json

bench: redis-tools guests ## Measure Penstock beside its peers (BENCH="one-task fairness --rounds 9")
	go -C benches/redsync build -o "$(REDSYNC)" .
	cargo build $(CARGO_FLAGS) --release --bin penstock --bin penstock-benches --bench overhead
	"$(CARGO_TARGET_DIR)/release/penstock-benches" --redsync "$(REDSYNC)" --json "$(BENCH_JSON)" $(BENCH)
	@echo "As JSON: $(BENCH_JSON)"

lint-bench:
	go -C benches/redsync vet ./...
