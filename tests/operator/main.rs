//! What an operator meets: the package, `doctor`, the logs, the metrics and `top`.

#![cfg(feature = "dpdk")]

mod bed;
mod doctor;
mod metrics;
mod package;
mod service;
#[path = "../support/mod.rs"]
mod support;
mod top;

/// A router that needs no privilege.
const NULL_PORT: &str = "[[port]]\nname = 'null'\ndevice = 'vdev:net_null0,no-rx=1'\n";

/// Whether the test can make namespaces. If not, says that it is skipped.
fn is_root() -> bool {
    let is_root = lotka_lab::has_privileges();
    if !is_root {
        support::skip("root");
    }
    is_root
}
