//! A node whose rate is `auto`. Its link, such as a radio sector, is beyond the router and hides its
//! capacity, as the link behind a modem does. So the same [`Monitor`] times the traffic of the
//! node's circuits, and the node's limits follow what that finds.

use std::sync::Arc;

use super::{Direction, Directions, Gate, NodeSlot};
use crate::{
    base::units::{Duration, Instant, Rate},
    dataplane::{
        auto::{self, Monitor},
        steer::FairShare,
    },
    wire::flow::Hasher,
};

/// A limit stays above this part of the node's stated rate. A queue in the home of the only busy
/// subscriber looks like one in the link, and must not shut the others out.
const LOWEST_PART: f64 = 0.1;
/// The limits are set after each new sample, and otherwise this often.
const REFRESH_GAP: Duration = Duration::from_millis(100);

pub(crate) struct AutoNode {
    slot: NodeSlot,
    gates: Directions<Arc<[Gate]>>,
    monitor: Monitor,
    /// What part of the link a circuit gets that wants all it can have.
    shares: Directions<FairShare>,
    /// The monitor's round when the limits were last set.
    round: u32,
    refresh_due: Instant,
}

impl AutoNode {
    pub fn new(slot: NodeSlot, gates: Directions<Arc<[Gate]>>, hasher: Hasher) -> Self {
        let share = |_| {
            let mut share = FairShare::new();
            share.set_link(Rate::MAX, None);
            share
        };
        Self {
            slot,
            gates,
            monitor: Monitor::new(hasher, None),
            shares: Directions::from_fn(share),
            round: 0,
            refresh_due: Instant::START,
        }
    }

    /// Sees a frame of an upload arrive from the link.
    pub fn on_arrival(&mut self, frame: &[u8], now: Instant) {
        self.monitor.on_received(frame, now);
        if std::mem::replace(&mut self.round, self.monitor.round()) != self.round {
            self.set_limits(now);
        }
    }

    /// The most that a circuit's senders should be steered to. While the limit is above the link's
    /// capacity, no circuit waits for the node, and each would otherwise count on all of it.
    pub fn circuit_rate(&self, direction: Direction, now: Instant) -> Rate {
        let limit = self.gates[direction][usize::from(self.slot)].rate();
        limit.scaled(self.shares[direction].get(now).min(1.0))
    }

    /// Sees a frame leave the circuit in the slot `circuit`.
    pub fn on_release(&mut self, frame: &[u8], circuit: u32, direction: Direction, now: Instant) {
        self.shares[direction].advance(now);
        self.shares[direction].record(circuit.into(), frame.len() as u32, 1.0);
        if direction == Direction::Download {
            self.monitor.on_sent(frame, now);
        }
        // If nothing comes back, the limits must not stay where the last answer left them.
        if now >= self.refresh_due {
            self.set_limits(now);
        }
    }

    fn set_limits(&mut self, now: Instant) {
        self.refresh_due = now + REFRESH_GAP;
        for (direction, of_link) in [
            (Direction::Download, auto::Direction::Outbound),
            (Direction::Upload, auto::Direction::Inbound),
        ] {
            let gate = &self.gates[direction][usize::from(self.slot)];
            // Another worker may change the ceiling, so it is read only once.
            let (rate, ceiling) = (self.monitor.steered_rate(of_link, now), gate.ceiling());
            gate.set_limit(rate.clamp(ceiling.scaled(LOWEST_PART), ceiling), now);
        }
    }
}
