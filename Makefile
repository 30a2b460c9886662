# Each target installs the Debian packages that it lacks, and says so.

BUILD_PACKAGES := gcc libc6-dev pkgconf libclang-dev libdpdk-dev
HOST_PACKAGES := iproute2 iperf3 iputils-ping util-linux
TEST_PACKAGES := socat traceroute tshark

.PHONY: build demo test bench lint

build:
	@scripts/install-packages $(BUILD_PACKAGES)
	cargo build --release --locked

demo:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES)
	cargo run --release --locked -- demo

test:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) $(TEST_PACKAGES)
	cargo test --workspace --locked

bench:
	@scripts/install-packages $(BUILD_PACKAGES) dpdk-doc util-linux
	cargo bench --locked --bench l3fwd -- $(BENCH_FLAGS)

lint:
	@scripts/install-packages $(BUILD_PACKAGES) lua-check shellcheck
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --workspace --all-targets --locked --no-default-features -- -D warnings
	shellcheck .ci/run $$(grep -lE '^#!.*sh$$' scripts/*)
	luacheck --quiet --config wireshark/.luacheckrc wireshark
