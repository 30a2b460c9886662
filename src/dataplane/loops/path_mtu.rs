//! Path MTU discovery by probing, which needs no ICMP (RFC 8899). Sizes are those of inner packets.
//!
//! Probes go in rounds. A round tries a few sizes at once, and ends with a short probe. If that is
//! acknowledged the path is alive, and the sizes that were not acknowledged have failed.
//!
//! The MTU starts at its ceiling, where the RFC starts low, and changes only when a search has
//! ended. Hosts remember a low MTU for minutes, and a TCP connection keeps its MSS for life.

use arrayvec::ArrayVec;

use crate::base::units::{Duration, Instant};

/// The sizes in one round of a search. Each round leaves a quarter of the range.
const ROUND_SIZES: usize = 4;
/// A size is too big when it has failed this often in a row (MAX_PROBES in the RFC).
const MAX_FAILURES: u8 = 3;
/// Loss makes the sender check its MTU, but no more often than this.
const CHECK_GAP: Duration = Duration::from_secs(1);
/// A larger MTU is tried after the shorter time if the loop has carried this many bytes meanwhile,
/// and otherwise after the longer, which is the RFC's. An idle loop tries none.
const BUSY_BYTES: u64 = 100_000;
const BUSY_RAISE_TIME: Duration = Duration::from_secs(10);
const RAISE_TIME: Duration = Duration::from_secs(600);
/// The short probe may overtake a long one by this part of the round trip.
const REORDERING_DIVISOR: u64 = 4;
/// A round that is not answered in this many round trips, and this time, is repeated.
const TIMEOUT_ROUND_TRIPS: u64 = 4;
const MIN_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Settled,
    /// Tries the present MTU.
    Confirming,
    /// Tries one byte more.
    Raising,
    /// The MTU is from `passed` to `upper`. Once they meet, the next size must fail a few times.
    Searching {
        passed: u16,
        upper: u16,
        failures: u8,
    },
}

/// The probes of one round, by their sequence numbers from `first` on. The last is the short one.
#[derive(Clone)]
pub(super) struct Probes {
    pub first: u32,
    pub sizes: ArrayVec<u16, { ROUND_SIZES + 1 }>,
}

struct Round {
    probes: Probes,
    /// The largest size that has arrived, once any probe has.
    passed: Option<u16>,
    end: Instant,
}

pub(super) struct PathMtu {
    floor: u16,
    ceiling: u16,
    mtu: u16,
    phase: Phase,
    round: Option<Round>,
    next_sequence: u32,
    /// When the last round ended.
    checked: Instant,
    /// When another size than the MTU was last tried, and how many bytes the loop has carried since.
    searched: Instant,
    carried: u64,
}

impl PathMtu {
    /// `floor` is assumed to pass, and nothing above `ceiling` is tried.
    pub fn new(floor: u16, ceiling: u16) -> Self {
        Self {
            floor: floor.min(ceiling),
            ceiling,
            mtu: ceiling,
            phase: Phase::Confirming,
            round: None,
            next_sequence: 1,
            checked: Instant::START,
            searched: Instant::START,
            carried: 0,
        }
    }

    #[inline]
    pub fn get(&self) -> u16 {
        self.mtu
    }

    /// Goes back to the ceiling, for a peer that answers no probes.
    pub fn reset(&mut self) {
        (self.mtu, self.phase, self.round) = (self.ceiling, Phase::Confirming, None);
    }

    /// Takes what a report says of the time since the last: the bytes that arrived and that were
    /// lost, and the longest packet that arrived.
    pub fn on_report(&mut self, arrived: u32, lost: u32, longest: u16, now: Instant) {
        self.carried += u64::from(arrived);
        // Data count as probes, so that a full queue, which drops long packets first, cannot lower
        // the MTU.
        if let Some(Round { passed: Some(passed), .. }) = &mut self.round {
            *passed = longest.min(self.ceiling).max(*passed);
        }
        let (since, may_rise) = (now - self.checked, self.mtu < self.ceiling && self.carried > 0);
        let raise_time = if self.carried >= BUSY_BYTES { BUSY_RAISE_TIME } else { RAISE_TIME };
        self.phase = match self.phase {
            Phase::Settled
                if lost > self.floor.into() && longest < self.mtu && since >= CHECK_GAP =>
            {
                Phase::Confirming
            }
            Phase::Settled if may_rise && now - self.searched >= raise_time => Phase::Raising,
            Phase::Searching { passed, upper, .. }
                if (passed + 1..=self.ceiling).contains(&longest) =>
            {
                Phase::Searching { passed: longest, upper: upper.max(longest), failures: 0 }
            }
            phase => phase,
        };
    }

    /// Takes the acknowledgment of the probe with this `sequence` number. Returns false if it is
    /// not of the present round.
    pub fn on_ack(&mut self, sequence: u32, round_trip: Duration, now: Instant) -> bool {
        let Some(Round { probes, passed, end }) = &mut self.round else { return false };
        let Some(&size) = probes.sizes.get(sequence.wrapping_sub(probes.first) as usize) else {
            return false;
        };
        *passed = Some(size).max(*passed);
        if size == 0 {
            *end = (now + round_trip / REORDERING_DIVISOR).min(*end);
        }
        true
    }

    /// When [`Self::poll`] has something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        match (&self.round, self.phase) {
            (Some(round), _) => round.end,
            (None, Phase::Settled) => Instant::NEVER,
            (None, _) => Instant::START,
        }
    }

    /// Ends the present round, once its deadline has come. Returns the probes of the next.
    pub fn poll(&mut self, round_trip: Duration, now: Instant) -> Option<Probes> {
        if let Some(Round { probes, passed: Some(passed), .. }) = self.round.take() {
            self.end_round(&probes.sizes, passed, now);
        }
        let mut sizes = ArrayVec::new();
        match self.phase {
            Phase::Settled => return None,
            Phase::Confirming => sizes.push(self.mtu),
            Phase::Raising => sizes.push(self.mtu + 1),
            Phase::Searching { passed, upper, .. } if passed == upper => sizes.push(passed + 1),
            Phase::Searching { passed, upper, .. } => {
                let (range, count) = (upper - passed, (upper - passed).min(ROUND_SIZES as u16));
                sizes.extend((1..=count).map(|step| passed + range * step / count));
            }
        }
        sizes.push(0);
        let probes = Probes { first: self.next_sequence, sizes };
        self.next_sequence = self.next_sequence.wrapping_add(probes.sizes.len() as u32);
        let end = now + MIN_TIMEOUT.max(round_trip * TIMEOUT_ROUND_TRIPS);
        self.round = Some(Round { probes: probes.clone(), passed: None, end });
        Some(probes)
    }

    /// Takes the result of a round that tried `sizes`, of which `largest` arrived.
    fn end_round(&mut self, sizes: &[u16], largest: u16, now: Instant) {
        self.checked = now;
        if self.phase != Phase::Confirming {
            (self.searched, self.carried) = (now, 0);
        }
        let search_from = |passed| Phase::Searching { passed, upper: self.ceiling, failures: 0 };
        self.phase = match self.phase {
            Phase::Confirming if largest < self.mtu => search_from(self.floor),
            Phase::Raising if largest > self.mtu => search_from(largest),
            Phase::Searching { passed, upper, .. } if passed == upper && largest > passed => {
                search_from(largest)
            }
            Phase::Searching { passed, upper, failures } if passed == upper => {
                Phase::Searching { passed, upper, failures: failures + 1 }
            }
            Phase::Searching { passed, upper, .. } => {
                let passed = passed.max(largest);
                let failed = sizes.iter().find(|&&size| size > passed);
                let upper = failed.map_or(upper.max(passed), |size| size - 1);
                Phase::Searching { passed, upper, failures: 0 }
            }
            _ => Phase::Settled,
        };
        if let Phase::Searching { passed, failures, .. } = self.phase
            && (passed == self.ceiling || failures == MAX_FAILURES)
        {
            (self.mtu, self.phase) = (passed, Phase::Settled);
        }
    }
}
