.PHONY: chaos redis-tools redis-8 test-redis-8

ONE_WAY += tests

test: test-redis-8
test-tools: redis-tools redis-8

redis-tools:
	scripts/install-redis.sh

redis-8:
	scripts/install-redis.sh redis-server-8

# The two tests of a million keys break nothing, and take more CPU time than all the others.
test-redis-8: build redis-tools redis-8 ## Run the fault tests on Redis 8
	PENSTOCK_TEST_SERVER=redis-server-8 cargo test $(CARGO_FLAGS) --test faults -- --skip a_million_keys

CHAOS ?= --faults 1000 --grants 1000000

chaos: redis-tools redis-8 ## Break real servers and clients, then check the history (CHAOS="--seed 7 --faults 50")
	cargo build $(CARGO_FLAGS) --release --bin penstock-chaos
	$(CARGO_TARGET_DIR)/release/penstock-chaos $(CHAOS)
