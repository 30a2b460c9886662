//! Repairing loss between the two ends of a loop, before the hosts see it. Uses `base` and `wire`.
//!
//! The sender's `repairer` keeps copies of its packets in the `log`, and tells by `flow_order`
//! which packet each must follow. The receiver's `recovery` notes the `gaps`, asks for what
//! is missing, and has the packets that must wait in `reorder`. On a long path the `encoder` also
//! sends parity, from which the `decoder` rebuilds packets. `erasure_code` is their arithmetic.
//!
//! All that is large belongs to the worker, so that a loop costs little while it loses nothing.

mod decoder;
mod encoder;
mod erasure_code;
mod flow_order;
mod gaps;
mod log;
mod recovery;
mod reorder;
mod repairer;

pub(crate) use erasure_code::MAX_PARITIES;
pub(crate) use recovery::{Order, Recovery};
pub(crate) use reorder::HELD_LIMIT;
pub(super) use repairer::{Repair, Repairer};

use self::{flow_order::FlowOrder, gaps::Gaps, log::Log, reorder::HeldPackets};
use crate::{base::units::Duration, wire::flow::Hasher};

/// No packet waits longer than this for a repair.
pub(super) const MAX_REPAIR_TIME: Duration = Duration::from_secs(2);

/// The memory for repairs that one worker's loops share.
pub(crate) struct RepairMemory<B> {
    pub(super) log: Log,
    flow_order: FlowOrder,
    held: HeldPackets<B>,
}

impl<B> RepairMemory<B> {
    pub fn new(hasher: Hasher) -> Self {
        Self { log: Log::new(), flow_order: FlowOrder::new(hasher), held: HeldPackets::new() }
    }

    /// The packets that wait for a repair.
    pub fn held(&self) -> usize {
        self.held.len()
    }
}
