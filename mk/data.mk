.PHONY: python-env language-guests lint-languages

test-tools: python-env language-guests
lint-extra: lint-languages

python-env:
	@scripts/python-env.sh >/dev/null

language-guests: ## Build the Python and TypeScript examples into wasm-guest/dist
	scripts/languages.sh build

lint-languages:
	scripts/languages.sh lint
