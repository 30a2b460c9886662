//! What an operator meets: the package, `doctor`, the logs, the metrics and `top`.

#![cfg(feature = "dpdk")]

mod package;
#[path = "../support/mod.rs"]
mod support;

/// Whether the test can make namespaces. If not, says that it is skipped.
fn is_root() -> bool {
    let is_root = lotka_lab::has_privileges();
    if !is_root {
        support::skip("root");
    }
    is_root
}
