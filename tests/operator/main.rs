//! What an operator meets: the package, `doctor`, the logs, the metrics and `top`.

#![cfg(feature = "dpdk")]

#[macro_use]
#[path = "../support/mod.rs"]
mod support;

mod busy_router;
mod doctor;
mod init;
mod metrics;
mod package;
mod service;
mod top;

/// A router that needs no privilege.
const NULL_PORT: &str = "[[port]]\nname = 'null'\ndevice = 'vdev:net_null0,no-rx=1'\n";
