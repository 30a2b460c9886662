//! Queues, and what decides which packet leaves them and when. Uses `base` and `wire`.
//!
//! A packet is chosen in two steps. The [`Scheduler`] picks a *lane* by weight, and [`FlowQueues`]
//! picks one of that lane's flows by round robin. A lane is whatever has a weight of its own: a
//! class of a pipeline, or within a class the traffic that one loop delivered.
//!
//! The [`Shaper`] of a port, or the [`Pacer`] of a loop, decides when the packet leaves.

mod device_limit;
mod drr;
mod emulator;
mod flows;
mod framing;
mod link_share;
mod pacer;
mod scheduler;
mod shaper;
pub(super) mod store;
mod trace;
mod virtual_queue;

pub(crate) use device_limit::{DeviceLimit, LineBacklog};
pub(crate) use drr::{Queue, Sparseness};
pub(crate) use emulator::{Emulation, Emulator};
pub(crate) use flows::{FLOW_TIMEOUT, FlowQueues, NewFlowLimit, QueueItem, Remainder};
pub(crate) use framing::{Encoding, Framing};
pub(crate) use link_share::{LinkShare, SharedLink};
pub(crate) use pacer::{Budget, Pacer};
pub(crate) use scheduler::Scheduler;
pub(crate) use shaper::{CapacitySource, Shaper};
pub(crate) use trace::Trace;
pub(crate) use virtual_queue::VirtualQueue;

/// Whether packets still wait after some have been sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Backlog {
    Empty,
    Waiting,
}

impl Backlog {
    #[inline]
    pub fn waiting_if(has_packets: bool) -> Self {
        if has_packets { Self::Waiting } else { Self::Empty }
    }
}
