//! `rate = "auto"`: following a link whose queue is in someone else's modem, and whose capacity
//! nobody states. Uses `base` and `wire`.
//!
//! An [`Estimator`] follows one direction of such a link, from the bytes that it delivers and the
//! delay that they meet. A loop's sender feeds it from the receiver's reports. A router that
//! stands alone has a [`Monitor`], which times the traffic that passes its port and feeds one for
//! each direction.

mod base_check;
mod base_delay;
mod delivery;
mod estimator;
mod hold_back;
mod monitor;
mod probe;
mod queue;
mod timing;

pub(crate) use base_delay::BaseDelay;
pub(crate) use estimator::{Estimator, Guidance, INITIAL_RTT, Sample};
pub(crate) use monitor::{Direction, Monitor};
pub(crate) use probe::{Probe, Prober};

/// Shorter frames are ACKs, pings and the like, which do not fill a link by themselves.
pub(crate) const BULK_FRAME: usize = 256;
