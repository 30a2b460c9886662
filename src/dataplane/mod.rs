//! The stages that a packet can pass, each with its own state and no I/O. `router` joins them.
//! Uses `base`, `wire` and `congestion`.
//!
//! `route`, `queue`, `mark` and `auto` stand alone. `pipeline` joins queues, markers and `steer`,
//! `loops` puts
//! a pipeline in front of an LGCC sender, `subscribers` has a queue for each of a provider's
//! circuits, and `endpoint` is a host for tests and simulations.

pub(crate) mod auto;
pub mod endpoint;
pub(crate) mod loops;
pub(crate) mod mark;
pub(crate) mod pipeline;
pub(crate) mod queue;
pub(crate) mod route;
pub(crate) mod steer;
pub(crate) mod subscribers;
