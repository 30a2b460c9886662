//! Finds traffic outside the loop that competes for its bottleneck, and the rate that the loop
//! then holds on to.
//!
//! A loop that keeps the queue short yields to any flow that fills it. But a modem's fade or a
//! longer path looks much the same, and to push against those would fill the modem's buffer. A
//! [`Train`] tells them apart: only beside other traffic is the bottleneck much faster than the loop.

use super::{path::Path, train::Train};
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::lgcc::Feedback,
};

/// The part of the bottleneck's capacity that the loop holds on to. It is just under half, so that
/// a single other flow has no less, and the queue drains when that flow ends.
pub(super) const FLOOR: f64 = 0.45;
/// The loop has company if it gets less than the first of these parts of a congested bottleneck,
/// and is alone above the second.
const SHARED_BELOW: f64 = 0.8;
pub(super) const ALONE_ABOVE: f64 = 0.9;
/// So many trains in a row must find company, and agree on the capacity within this factor. Those
/// on a radio link that fades do not.
const CONFIRMATIONS: usize = 3;
const AGREEMENT: f64 = 1.25;
/// Otherwise, trains are this time and this many round trips apart, and twice that beside company.
const TRAIN_GAP: Duration = Duration::from_secs(1);
const TRAIN_GAP_RTTS: u64 = 4;
/// The pause before a train is at most this part of the round trip, unless it holds too few frames.
const PAUSE_OF_RTT: f64 = 0.25;
/// The other traffic counts as gone if no train has found it for this long. That covers the time
/// for which CUBIC leaves a short buffer empty.
const MEMORY: Duration = Duration::from_secs(30);

/// What the sender knows of the bottleneck when a report comes.
#[derive(Clone, Copy)]
pub(super) struct Bottleneck {
    /// Whether it has lately marked or dropped, or kept a queue that the loop could not drain.
    pub is_suspect: bool,
    pub has_queue: bool,
    /// What the loop got of it when it last marked or dropped, if that was lately.
    pub rate_at_signal: Rate,
    pub queueing: Duration,
    /// The queue that the loop aims at, which exceeds the link's jitter.
    pub target: Duration,
}

/// What the sender knows of its own traffic then.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub in_flight: u64,
    /// What its port can carry.
    pub own_link: Rate,
    /// Whether it uses its rate. Light traffic needs no more, and a train's pause would delay it.
    pub is_busy: bool,
}

/// A change in what is known of the other traffic.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Began,
    Ended,
}

pub(super) struct Competition {
    pub train: Option<Train>,
    /// Whether the bottleneck was congested when that train began, and what the loop got of it.
    was_congested: bool,
    own_rate: Rate,
    next_train: Instant,
    /// Whether the last train had too few packets.
    has_failed: bool,
    /// What the last trains measured, the newest first, and how many in a row found company.
    capacities: [Rate; CONFIRMATIONS],
    confirmations: usize,
    /// When a train last found company, while the loop competes.
    confirmed: Option<Instant>,
}

impl Competition {
    pub fn new() -> Self {
        Self {
            train: None,
            was_congested: false,
            own_rate: Rate::ZERO,
            next_train: Instant::START,
            has_failed: false,
            capacities: [Rate::ZERO; CONFIRMATIONS],
            confirmations: 0,
            confirmed: None,
        }
    }

    /// The bottleneck's whole capacity, while other traffic competes for it.
    pub fn capacity(&self) -> Option<Rate> {
        let mut sorted = self.confirmed.map(|_| self.capacities)?;
        sorted.sort_unstable();
        // One train that errs on the high side must not fill the queue, nor must a fall wait.
        Some(sorted[CONFIRMATIONS / 2].min(self.capacities[0]))
    }

    /// The rate that the loop holds on to, which is zero while it is alone.
    pub fn floor(&self) -> Rate {
        self.capacity().map_or(Rate::ZERO, |capacity| capacity.scaled(FLOOR))
    }

    pub fn on_report(
        &mut self,
        report: &Feedback,
        Load { in_flight, own_link, is_busy }: Load,
        bottleneck: Bottleneck,
        path: &Path,
        now: Instant,
    ) -> Option<Change> {
        let was_competing = self.confirmed.is_some();
        if let Some(train) = self.train.take_if(|train| train.on_report(report)) {
            self.end_train(&train, path.rtt, now);
        }
        self.confirmed.take_if(|confirmed| now - *confirmed > MEMORY);
        let is_wanted = bottleneck.is_suspect || self.confirmed.is_some();
        if is_wanted && is_busy && self.train.is_none() && now >= self.next_train {
            let Bottleneck { queueing, target, .. } = bottleneck;
            let pause = queueing.max(target).min(path.rtt.scaled(PAUSE_OF_RTT));
            let offset = report.offset.get().wrapping_add(in_flight as u32);
            let train = self.train.insert(Train::new(pause, offset, path, own_link, now));
            if self.has_failed {
                train.wait_for_packets(now + path.rtt);
            }
            self.was_congested = bottleneck.is_suspect || bottleneck.has_queue;
            self.own_rate = path.delivered.max(bottleneck.rate_at_signal);
        }
        match (was_competing, self.confirmed.is_some()) {
            (false, true) => Some(Change::Began),
            (true, false) => Some(Change::Ended),
            _ => None,
        }
    }

    fn end_train(&mut self, train: &Train, rtt: Duration, now: Instant) {
        let gap = TRAIN_GAP.max(rtt * TRAIN_GAP_RTTS);
        self.next_train = now + if self.confirmed.is_some() { gap * 2 } else { gap };
        let confirmations = self.confirmations;
        let had_failed = std::mem::replace(&mut self.has_failed, train.capacity().is_none());
        let Some(capacity) = train.capacity() else {
            self.next_train = if had_failed { self.next_train } else { now };
            return;
        };
        self.confirmations = 0;
        self.capacities.rotate_right(1);
        self.capacities[0] = capacity;
        if self.own_rate > capacity.scaled(ALONE_ABOVE) {
            self.confirmed = None;
        } else if self.own_rate < capacity.scaled(SHARED_BELOW) && self.was_congested {
            let agrees =
                |other: &&Rate| capacity.max(**other) <= capacity.min(**other).scaled(AGREEMENT);
            let agreeing =
                self.capacities.iter().take(confirmations + 1).take_while(agrees).count();
            if self.confirmed.is_some() || agreeing == CONFIRMATIONS {
                self.confirmed = Some(now);
            } else {
                self.confirmations = agreeing;
                self.next_train = if agreeing > confirmations { now } else { self.next_train };
            }
        }
    }
}
