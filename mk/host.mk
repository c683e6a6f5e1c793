WASM_BUILD := $(PENSTOCK_CACHE)/wasm-target/wasm32-wasip2/release
WASM_FLAGS := --locked --target wasm32-wasip2
POSTGRES_GUEST := --manifest-path wasm-guest/postgres/Cargo.toml

ONE_WAY += host

.PHONY: guests postgres-guest postgres demo-postgres lint-guests
test-tools: guests postgres-guest postgres
lint-extra: lint-guests

guests: ## Build the example activities into wasm-guest/dist
	scripts/wasm-cargo.sh build --release $(WASM_FLAGS) --package penstock-examples --lib --example probes
	@mkdir -p wasm-guest/dist
	@install -m 644 $(WASM_BUILD)/penstock_examples.wasm wasm-guest/dist/examples.wasm
	@install -m 644 $(WASM_BUILD)/examples/probes.wasm wasm-guest/dist/probes.wasm

postgres-guest: ## Build the PostgreSQL example into wasm-guest/dist
	scripts/wasm-cargo.sh build --release $(WASM_FLAGS) $(POSTGRES_GUEST)
	@mkdir -p wasm-guest/dist
	@install -m 644 $(WASM_BUILD)/penstock_postgres_example.wasm wasm-guest/dist/postgres.wasm

postgres:
	@scripts/postgres.sh install

demo-postgres: postgres-guest postgres ## Send 200 extractions at a real PostgreSQL, without the lock and with it
	@scripts/install-redis.sh redis-server
	cargo build $(CARGO_FLAGS) --bin penstock
	@scripts/demo-postgres.sh "$(CARGO_TARGET_DIR)/debug/penstock"

# Natively, since the fallback compiler for wasm comes without clippy.
lint-guests:
	cargo fmt $(POSTGRES_GUEST) --check
	cargo clippy --locked $(POSTGRES_GUEST) -- -D warnings
