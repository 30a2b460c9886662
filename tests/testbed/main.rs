//! Lotka with Linux guests under QEMU: real virtio and PCI drivers, and stacks that are not ours.
//! These tests need root. `docs/testbed.md` describes them.

#[macro_use]
#[path = "../support/mod.rs"]
mod support;

mod cake;
mod cake_hosts;
#[allow(dead_code, reason = "the live tests use the rest")]
#[path = "../live/copy.rs"]
mod copy;
mod dctcp;
mod guest;
mod image;
mod kernel;
#[allow(dead_code, reason = "the live tests use the rest")]
#[path = "../live/network.rs"]
mod network;
mod pci;
mod vhost;

/// Emulated guests are slow, and the first test may have to download their kernel.
const DEADLINE_SECONDS: u64 = 300;
