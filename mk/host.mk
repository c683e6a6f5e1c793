WASM_BUILD := $(PENSTOCK_CACHE)/wasm-target/wasm32-wasip2/release
WASM_FLAGS := --locked --target wasm32-wasip2 --package penstock-examples --lib --example probes

.PHONY: guests
test-tools: guests

guests: ## Build the example activities into wasm-guest/dist
	scripts/wasm-cargo.sh build --release $(WASM_FLAGS)
	@mkdir -p wasm-guest/dist
	@install -m 644 $(WASM_BUILD)/penstock_examples.wasm wasm-guest/dist/examples.wasm
	@install -m 644 $(WASM_BUILD)/examples/probes.wasm wasm-guest/dist/probes.wasm
