.PHONY: python-env

test-tools: python-env

python-env:
	@scripts/python-env.sh >/dev/null
