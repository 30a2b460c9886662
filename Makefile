# Each target installs the Debian packages that it lacks, and says so.

BUILD_PACKAGES := gcc libc6-dev pkgconf libclang-dev libdpdk-dev
HOST_PACKAGES := iproute2 iperf3 iputils-ping util-linux
DEB_PACKAGES := binutils dpkg-dev
TEST_PACKAGES := socat traceroute tshark $(DEB_PACKAGES) ethtool systemd tmux bird2 procps \
	dhcpcd-base dnsmasq-base nftables
# Without root, the tests with guests are skipped.
GUEST_PACKAGES := $(if $(filter 0,$(shell id -u)),qemu-system-x86 busybox-static cpio binutils socat)

.PHONY: build deb demo test testbed results bench stages loadtest soak fuzz memcheck lint

build:
	@scripts/install-packages $(BUILD_PACKAGES)
	cargo build --release --locked

deb: build
	@scripts/install-packages $(DEB_PACKAGES)
	scripts/build-deb "$${CARGO_TARGET_DIR:-target}/release" "$${CARGO_TARGET_DIR:-target}"

demo:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES)
	cargo run --release --locked --bin lotka -- demo

test:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) $(TEST_PACKAGES) $(GUEST_PACKAGES)
	@scripts/fetch-promtool target/tools
	PATH="$$PATH:$(CURDIR)/target/tools" cargo test --workspace --locked

testbed:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) $(GUEST_PACKAGES)
	cargo test --locked --test testbed -- --nocapture --test-threads 1 $(TESTBED_FLAGS)

results:
	LOTKA_RESULTS=5 cargo test --release --locked --no-default-features --test simulator results::

bench:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) dpdk-doc dpdk-dev wireguard-go wireguard-tools \
		ethtool openssl
	cargo bench --locked --bench speed --no-run
	scripts/with-hugepages cargo bench --locked --bench speed -- $(BENCH_FLAGS)

stages:
	@scripts/install-packages $(BUILD_PACKAGES)
	cargo bench --locked --bench stages -- $(BENCH_FLAGS)

loadtest:
	@scripts/install-packages $(BUILD_PACKAGES) dpdk-dev util-linux
	cargo bench --locked --bench loadtest

soak:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) socat
	CI=true LOTKA_SOAK_SECONDS=600 cargo test --locked --test live soak:: -- --nocapture

fuzz:
	@scripts/install-packages gcc g++ libc6-dev
	scripts/fuzz

memcheck:
	@scripts/install-packages $(BUILD_PACKAGES) $(HOST_PACKAGES) socat ethtool valgrind
	CI=true LOTKA_WRAPPER="$(CURDIR)/scripts/under-valgrind" cargo test --locked --test live frames:: -- --skip af_xdp

lint:
	@scripts/install-packages $(BUILD_PACKAGES) lua-check shellcheck
	cargo fmt --all --check
	rustfmt --check --edition 2024 fuzz/targets/*.rs
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --workspace --all-targets --locked --no-default-features -- -D warnings
	cc -fsyntax-only -Wall -Wextra -Werror $$(pkg-config --cflags libdpdk) benches/speed/sched.c src/platform/dpdk/shim.c
	shellcheck .ci/run tests/testbed/init packaging/debian/p* conf/recipes/*.sh $$(grep -lE '^#!.*sh$$' scripts/*)
	luacheck --quiet --config wireshark/.luacheckrc wireshark
