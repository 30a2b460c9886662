//! Limits a port to its link's capacity, which is a fixed rate or follows a trace.

use std::sync::Arc;

use super::{
    Backlog, Budget, Encoding, Framing, LinkShare, Pacer, Trace,
    framing::PTM_PAYLOAD,
    pacer::{BYTE, Volume, volume},
};
use crate::base::units::{Instant, Rate};

/// Where a link's capacity, the paper's K(t), comes from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum CapacitySource {
    Fixed(Rate),
    Trace(Arc<Trace>),
}

pub(crate) struct Shaper {
    pacer: Pacer,
    trace: Option<Arc<Trace>>,
    /// The time until which neither rate changes, so that the trace need not be read.
    steady_until: Instant,
    /// The capacity that markers and loops are told. It differs from the pacer's rate for a trace
    /// that is smoothed.
    reported: Rate,
    framing: Framing,
    /// The bytes that have been sent since PTM's last sync byte.
    since_sync: u64,
    /// Set if other workers' shapers send on the link too.
    share: Option<Box<LinkShare>>,
}

impl Shaper {
    pub fn new(capacity: &CapacitySource, framing: Framing) -> Self {
        let (rate, trace, steady_until) = match capacity {
            CapacitySource::Fixed(rate) => (*rate, None, Instant::NEVER),
            CapacitySource::Trace(trace) => (Rate::ZERO, Some(Arc::clone(trace)), Instant::START),
        };
        let mut shaper = Self {
            pacer: Pacer::new(rate),
            trace,
            steady_until,
            reported: rate,
            framing,
            since_sync: 0,
            share: None,
        };
        shaper.advance(Instant::START);
        shaper
    }

    /// The link's capacity, as of the last [`Self::advance`].
    #[inline]
    pub fn capacity(&self) -> Rate {
        self.reported
    }

    /// Makes this one of several shapers for its link.
    pub fn sharing(self, share: Option<LinkShare>) -> Self {
        Self { share: share.map(Box::new), ..self }
    }

    /// The part of the capacity that this shaper's queue can get. `busy_flows` counts the flows that
    /// wait in that, and is called only from time to time.
    #[inline]
    pub fn own_capacity(&mut self, busy_flows: impl FnOnce() -> usize) -> Rate {
        match &mut self.share {
            Some(share) => share.capacity(self.reported, busy_flows, self.pacer.updated()),
            None => self.reported,
        }
    }

    /// Holds the link to `capacity` from `now` on. A trace's time counts from the router's start.
    pub fn set_capacity(&mut self, capacity: &CapacitySource, now: Instant) {
        self.advance(now);
        match capacity {
            &CapacitySource::Fixed(rate) => {
                self.pacer.set_rate(rate, now);
                (self.trace, self.steady_until, self.reported) = (None, Instant::NEVER, rate);
            }
            CapacitySource::Trace(trace) => {
                (self.trace, self.steady_until) = (Some(Arc::clone(trace)), now);
                self.advance(now);
            }
        }
    }

    pub fn set_framing(&mut self, framing: Framing) {
        self.framing = framing;
    }

    /// Collects the credit that the link has earned until `now`.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        let since = self.pacer.updated();
        let earned = match &self.trace {
            Some(trace) if now >= self.steady_until => {
                let ((rate, step_end), (reported, stale)) =
                    (trace.step_at(now), trace.reported(now));
                (self.reported, self.steady_until) = (reported, step_end.min(stale));
                self.pacer.replace_rate(rate);
                trace.volume_between(since, now)
            }
            _ => volume(self.pacer.rate(), now - since),
        };
        let rate = self.pacer.rate();
        let by_others = self.share.as_mut().map_or(0, |share| share.advance(rate, now));
        let earned = earned - if rate == Rate::MAX { 0 } else { Volume::from(by_others) * BYTE };
        self.pacer.earn(earned, self.reported.max(self.pacer.rate()), now);
    }

    /// What may be sent now. Hand the budget to [`Self::settle`] after the burst.
    #[inline]
    pub fn budget(&mut self) -> Budget {
        let of_link = self.pacer.budget();
        let mut budget = self.share.as_mut().map_or(of_link, |share| share.budget(of_link));
        budget.framing = self.framing;
        budget
    }

    #[inline]
    pub fn settle(&mut self, budget: Budget) {
        self.pacer.settle(budget);
        let mut bytes = budget.spent();
        if self.framing.encoding == Encoding::Ptm {
            self.pacer.settle_part(budget, PTM_PAYLOAD);
            let (stream, block) = (self.since_sync + bytes, u64::from(PTM_PAYLOAD));
            (bytes, self.since_sync) = (bytes + stream / block, stream % block);
        }
        self.share.iter_mut().for_each(|share| share.settle(bytes));
    }

    /// Ends a burst, and returns when the shaper should next be polled.
    #[inline]
    pub fn end_burst(&mut self, backlog: Backlog) -> Instant {
        let guaranteed = self.share.as_mut().map_or(Instant::NEVER, |it| it.end_burst(backlog));
        let due = self.pacer.end_burst(backlog).min(guaranteed);
        if backlog == Backlog::Waiting { due.min(self.steady_until) } else { due }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::Duration;

    /// The frames that a backlogged shaper releases in `span`, when each poll is `late`.
    fn frames_sent(shaper: &mut Shaper, len: u32, span: Duration, late: Duration) -> u64 {
        let (mut now, mut frames) = (Instant::START, 0);
        while now < Instant::START + span {
            shaper.advance(now);
            let mut budget = shaper.budget();
            while budget.is_open() {
                budget.charge(len);
                frames += 1;
            }
            shaper.settle(budget);
            now = shaper.end_burst(Backlog::Waiting) + late;
        }
        frames
    }

    #[test]
    fn any_rate_is_met_at_any_frame_size() {
        for bits in [64_000, 1_500_000, 50_000_000, 10_000_000_000] {
            for (len, charged) in [(54, 84), (64, 88), (512, 536), (1500, 1524)] {
                let mut shaper = Shaper::new(
                    &CapacitySource::Fixed(Rate::from_bps(bits)),
                    Framing::ethernet(24),
                );
                let span =
                    Duration::from_secs_f64(100_000.0 * 8.0 * f64::from(charged) / bits as f64);
                let frames = frames_sent(&mut shaper, len, span, Duration::from_micros(5));
                assert!(frames.abs_diff(100_000) < 100, "{frames} of {len} B at {bits} bit/s");
            }
        }
    }

    #[test]
    fn a_trace_is_followed_through_outages_and_repeats() {
        let steps = [(300, 8_000_000), (500, 0), (200, 80_000_000)]
            .map(|(millis, bits)| (Duration::from_millis(millis), Rate::from_bps(bits)));
        let trace = CapacitySource::Trace(Trace::new(steps, Duration::ZERO).unwrap().into());
        for (millis, expected) in [(300, 300), (799, 300), (1000, 2300), (3000, 6900)] {
            let (mut shaper, span) =
                (Shaper::new(&trace, Framing::NONE), Duration::from_millis(millis));
            assert_eq!(frames_sent(&mut shaper, 1000, span, Duration::ZERO), expected);
        }
    }

    #[test]
    fn a_worker_owes_nothing_for_the_sync_bytes_of_another() {
        let (link, rate) = (super::super::SharedLink::new(2), Rate::from_bps(8_000_000));
        let framing = Framing { encoding: Encoding::Ptm, ..Framing::NONE };
        let [mut busy, mut idle] = [0, 1].map(|worker| {
            Shaper::new(&CapacitySource::Fixed(rate), framing).sharing(Some(link.share(worker)))
        });
        let span = Duration::from_secs(10);
        frames_sent(&mut busy, 65, span, Duration::ZERO);
        idle.advance(Instant::START + span + Duration::from_millis(1));
        assert!(idle.pacer.is_open());
    }

    #[test]
    fn an_idle_link_saves_no_credit() {
        let mut shaper =
            Shaper::new(&CapacitySource::Fixed(Rate::from_bps(8_000_000)), Framing::NONE);
        let later = Instant::START + Duration::from_secs(5);
        shaper.advance(later);
        let mut budget = shaper.budget();
        budget.charge(1000);
        shaper.settle(budget);
        assert_eq!(shaper.end_burst(Backlog::Waiting), later + Duration::from_millis(1));
    }
}
