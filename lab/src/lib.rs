//! Small networks of Linux hosts and Lotka routers on one machine, for the demo, the tests and
//! the benchmarks. Internal to the project: this is not a stable interface.
//!
//! Namespaces have no names and processes die with the thread that started them, so nothing
//! outlives its owner, even one that is killed.

mod download;
mod namespace;
mod process;
mod router;
mod setup;
mod traffic;
mod vhost_router;

pub use download::{Download, Measured};
pub use namespace::Namespace;
pub use process::{Process, guarded, run, wait_for};
pub use router::Router;
pub use setup::{Bottleneck, Boxes, Conditions, Setup};
pub use traffic::{Percentiles, Pings, Transfer, percentile};
pub use vhost_router::{IpVersion, VhostRouter};

/// Whether this process may create network namespaces and interfaces.
pub fn has_privileges() -> bool {
    rustix::process::geteuid().is_root() && Namespace::new().is_ok()
}
