//! Queues, and what decides which packet leaves them and when. Uses `units`.

mod emulator;
mod flows;
mod pacer;
mod scheduler;
mod shaper;
mod store;
mod trace;
mod virtual_queue;

pub(crate) use emulator::{Emulation, Emulator};
pub(crate) use flows::FlowQueues;
pub(crate) use pacer::Pacer;
pub(crate) use scheduler::Scheduler;
pub(crate) use shaper::{Capacity, Shaper};
pub(crate) use trace::Trace;
pub(crate) use virtual_queue::VirtualQueue;
