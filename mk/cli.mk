.PHONY: demo

demo: guests ## Hash files under a lock of 3, with no server, and draw who waited and who held
	cargo build $(CARGO_FLAGS) --bin penstock
	@scripts/demo.sh "$(CARGO_TARGET_DIR)/debug/penstock"
