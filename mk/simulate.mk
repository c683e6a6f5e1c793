.PHONY: simulate

ONE_WAY += core
ONE_WAY += proto

FAULTS ?= 10000000
SEED ?= 1

simulate: redis-tools ## Simulate faults in virtual time, and check the history (FAULTS=10000000 SEED=1)
	PENSTOCK_FAULTS=$(FAULTS) PENSTOCK_SEED=$(SEED) \
	    cargo test --locked --release --package penstock-proto --test proto no_fault_breaks_a_rule -- --nocapture
