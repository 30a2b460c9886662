//! Weighted-fair sharing between lanes, by start-time fair queueing (Goyal, Vin and Cheng, 1996).
//!
//! Unlike a round robin with weighted quanta, it is exact to one packet at any ratio of
//! weights, and a large weight does not lengthen the others' wait.

use super::Backlog;
use crate::base::heap::IndexedHeap;

/// Bytes divided by weight, in fixed point. Wide enough never to wrap.
type VirtualTime = u128;

/// The virtual time that one byte takes at weight 1. It is so large that dividing it by any weight
/// loses next to nothing to rounding.
const BYTE_AT_WEIGHT_ONE: u64 = 1 << 48;

struct Lane {
    weight: u32,
    cost_per_byte: u64,
    /// The virtual start time of its next packet, which is the finish time of its last one.
    time: VirtualTime,
}

fn cost_per_byte(weight: u32) -> u64 {
    BYTE_AT_WEIGHT_ONE / u64::from(weight.max(1))
}

pub(crate) struct Scheduler {
    lanes: Box<[Lane]>,
    /// The lanes that have packets, by their virtual start times.
    backlogged: IndexedHeap<VirtualTime>,
    /// The virtual start time of the packet that was served last.
    now: VirtualTime,
}

impl Scheduler {
    /// A scheduler with one lane for each weight.
    pub fn new(weights: impl IntoIterator<Item = u32>) -> Self {
        let lane = |weight| Lane { weight, cost_per_byte: cost_per_byte(weight), time: 0 };
        let lanes: Box<[Lane]> = weights.into_iter().map(lane).collect();
        Self { backlogged: IndexedHeap::new(lanes.len()), lanes, now: 0 }
    }

    /// Changes the weight of `lane`, from its next packet on.
    #[inline]
    pub fn set_weight(&mut self, lane: usize, weight: u32) {
        let lane = &mut self.lanes[lane];
        if lane.weight != weight {
            (lane.weight, lane.cost_per_byte) = (weight, cost_per_byte(weight));
        }
    }

    /// Notes that `lane` has packets. A lane that was empty starts no earlier than the present
    /// virtual time, so it saves no credit while idle.
    #[inline]
    pub fn activate(&mut self, lane: usize) {
        if self.backlogged.key(lane).is_none() {
            let time = &mut self.lanes[lane].time;
            *time = self.now.max(*time);
            self.backlogged.set(lane, *time);
        }
    }

    #[inline]
    pub fn deactivate(&mut self, lane: usize) {
        self.backlogged.remove(lane);
    }

    /// The lane to serve.
    #[inline]
    pub fn next(&self) -> Option<usize> {
        self.backlogged.peek().map(|(_, lane)| lane)
    }

    /// Takes back the charge for `bytes` that `lane` did not send after all.
    pub fn refund(&mut self, lane: usize, bytes: u32) {
        let Lane { cost_per_byte, time, .. } = &mut self.lanes[lane];
        *time -= VirtualTime::from(*cost_per_byte) * VirtualTime::from(bytes);
        if self.backlogged.key(lane).is_some() {
            self.backlogged.set(lane, *time);
        }
    }

    /// Whether more than one lane has packets.
    #[inline]
    pub fn is_contended(&self) -> bool {
        self.backlogged.len() > 1
    }

    /// Notes that `lane` sent `bytes`, of which `last_bytes` were its last packet. `backlog` is the
    /// lane's state after that.
    #[inline]
    pub fn charge(&mut self, lane: usize, bytes: u32, last_bytes: u32, backlog: Backlog) {
        let Lane { cost_per_byte, time, .. } = &mut self.lanes[lane];
        let cost = |bytes| VirtualTime::from(*cost_per_byte) * VirtualTime::from(bytes);
        *time += cost(bytes);
        self.now = *time - cost(last_bytes);
        match backlog {
            Backlog::Empty => self.backlogged.remove(lane),
            Backlog::Waiting => self.backlogged.set(lane, *time),
        }
    }

    /// The same for a lane that was empty before too.
    #[inline]
    pub fn charge_idle(&mut self, lane: usize, bytes: u32, last_bytes: u32) {
        self.lanes[lane].time = self.now.max(self.lanes[lane].time);
        self.charge(lane, bytes, last_bytes, Backlog::Empty);
    }
}
