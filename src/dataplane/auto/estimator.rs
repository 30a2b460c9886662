//! One direction of a hidden link: its capacity, and how much may be in flight on it.
//!
//! Senders may have the delivered rate times (the base round trip + a small target) in flight.
//! On a full link that leaves a queue of the target's length. On a link with room, the same bytes
//! come back sooner than that, so the delivered rate and with it the allowance grow by themselves.
//! When the link collapses, nothing comes back and so nothing more is sent.
//!
//! The constants were chosen by simulation, as one set for steady, 5G, LTE and Starlink links.

use super::{
    base_check::{BaseCheck, Outcome},
    delivery::DeliveryRate,
    queue::QueueState,
};
use crate::{
    base::{
        stats::EstimateStats,
        units::{Duration, Instant, Rate},
    },
    wire::ethernet::FULL_FRAME,
};

/// The estimate before there is traffic. It is low, since one that is too low costs a round trip
/// or two, while one that is too high fills a slow link's queue for much longer.
const INITIAL_RATE: Rate = Rate::from_bps(3_000_000);
/// The round trip that is assumed until one is measured.
pub(crate) const INITIAL_RTT: Duration = Duration::from_millis(100);
pub(super) const LOWEST_RATE: Rate = Rate::from_bps(100_000);
const HIGHEST_RATE: Rate = Rate::from_bps(200_000_000_000);

/// The target is the longer of this time and this part of the round trip, plus what jitter needs,
/// plus one frame's time up to a limit.
const MIN_TARGET: Duration = Duration::from_millis(4);
const TARGET_OF_RTT: f64 = 0.05;
const MAX_FRAME_TIME: Duration = Duration::from_millis(30);

/// The delivered rate is a mean over one round trip, and at least over this time and these bytes.
const MIN_AVERAGING_TIME: Duration = Duration::from_millis(50);
const MIN_AVERAGED_BYTES: u64 = 6 * FULL_FRAME;
/// A gap in the deliveries counts for at most this part of a round trip, or this time.
const LONGEST_GAP_OF_RTT: f64 = 0.5;
const MIN_LONGEST_GAP: Duration = Duration::from_millis(20);

/// The link is taken to be full above the first of these multiples of the target, and overloaded
/// above the second.
const FULL_ABOVE: f64 = 0.6;
const OVERLOADED_ABOVE: f64 = 1.5;
/// Traffic that uses less than this part of the estimate cannot have filled the link, so a short
/// queue is then jitter. It is just under 1 / [`MAX_GAIN`].
const MIN_USE: f64 = 0.45;
/// Unless the link is overloaded, one sample lowers the estimate to no less than this part.
const MAX_FALL: f64 = 0.9;
/// A queue below the target may be jitter alone, and an estimate that followed each dip of the
/// deliveries would then sink ever lower. So it may stay up to this many times above them.
const MAX_LEAD: f64 = 1.1;

/// While the link has room, the estimate is the delivered rate times a gain. That stays at one for
/// this many round trips, so that a steady link sees no spikes. It then grows by this much in each,
/// up to a limit. A gain of two lets CUBIC grow by the half in each round trip that it can.
const GAIN_DELAY_RTTS: f64 = 1.5;
const GAIN_PER_RTT: f64 = 0.5;
const MAX_GAIN: f64 = 2.0;
/// The gain until the link has first been overloaded, which keeps ahead of TCP's slow start.
const STARTUP_GAIN: f64 = 3.0;
/// If that first overload stays below this, it may have been jitter.
const REAL_QUEUE: Duration = Duration::from_millis(20);
/// A queue above the target lowers the allowance to no less than this part.
const MIN_GAIN: f64 = 0.9;
/// The allowance covers this part of the queue on the way back. If it covered all, two full
/// directions would keep whatever they have beyond their targets for each other.
const REVERSE_SHARE: f64 = 0.85;

/// A shaper removes the queue's distance from the target in this many round trips, and goes no
/// slower than this part of the estimate.
const SHAPING_RTTS: f64 = 2.0;
const MIN_SHAPING_GAIN: f64 = 0.25;

/// One measurement of the link.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    /// How long a packet waited on its way in this direction.
    pub queueing: Duration,
    /// The same on the way back, which acknowledgements take.
    pub reverse_queueing: Duration,
    /// The round trip without either.
    pub base_rtt: Duration,
}

/// How those that send over the link should limit themselves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Guidance {
    /// In all, they may have `rate` x (their base round trip + `slack`) in flight.
    pub rate: Rate,
    pub slack: Duration,
    /// The link's own base round trip.
    pub base_rtt: Duration,
    /// A round trip that was measured before this time is too short for the present path.
    pub base_since: Instant,
    /// How long the link has lately held packets up. A sender that is not steered has as long a
    /// queue after each fall of the capacity, and needs it when the capacity returns.
    pub tolerance: Duration,
}

/// The first search for the capacity.
#[derive(Clone, Copy, PartialEq)]
enum Startup {
    Growing,
    /// The link seems overloaded for the first time, but jitter could explain it.
    Overloaded,
    Over,
}

pub(crate) struct Estimator {
    /// Replaces what the measured jitter adds to the target.
    jitter: Option<Duration>,
    /// For how many round trips the link must have room before the gain rises.
    gain_delay_rtts: f64,
    delivery: DeliveryRate,
    queue: QueueState,
    base_check: BaseCheck,
    rate: Rate,
    base_rtt: Duration,
    updated: Option<Instant>,
    /// The time over which the delivered rate is a mean, and the most that a gap counts for in it.
    averaging_time: Duration,
    longest_gap: Duration,

    startup: Startup,
    /// When the link was last full, and when it last had room.
    last_full: Instant,
    last_room: Instant,
    /// Until then, the deliveries still show a check of the base delay, and not the capacity.
    hold_until: Instant,
    last_rise: Option<Instant>,
}

impl Estimator {
    pub fn new(jitter: Option<Duration>) -> Self {
        Self {
            jitter,
            gain_delay_rtts: GAIN_DELAY_RTTS,
            delivery: DeliveryRate::new(),
            queue: QueueState::new(),
            base_check: BaseCheck::new(Instant::START),
            rate: INITIAL_RATE,
            base_rtt: INITIAL_RTT,
            updated: None,
            averaging_time: INITIAL_RTT,
            longest_gap: INITIAL_RTT.scaled(LONGEST_GAP_OF_RTT),
            startup: Startup::Growing,
            last_full: Instant::START,
            last_room: Instant::START,
            hold_until: Instant::START,
            last_rise: None,
        }
    }

    /// For a loop, which learns from reports a few times in a round trip, and not from each packet.
    /// A gap between the bursts of a cellular link then passes more easily for room, so the gain
    /// waits a round trip longer.
    pub fn for_reports(jitter: Option<Duration>) -> Self {
        Self { gain_delay_rtts: GAIN_DELAY_RTTS + 1.0, ..Self::new(jitter) }
    }

    /// Goes on from a link that is full at `rate` just now, in place of searching for its capacity.
    pub fn start_at(&mut self, rate: Rate, now: Instant) {
        (self.rate, self.startup) = (rate.clamp(LOWEST_RATE, HIGHEST_RATE), Startup::Over);
        (self.last_full, self.last_room) = (now, now);
    }

    /// Notes that the link's buffer has overflowed. One that is shorter than the target shows no
    /// other sign of being full.
    pub fn on_overflow(&mut self, now: Instant) {
        let delivered = self.delivery.mean(self.averaging_time, MIN_AVERAGED_BYTES);
        self.rate = self.rate.min(delivered.scaled(MAX_GAIN)).max(LOWEST_RATE);
        (self.startup, self.last_full) = (Startup::Over, now);
    }

    /// When the link was last full.
    pub fn last_full(&self) -> Instant {
        self.last_full
    }

    /// When a check last found a delay that it could not drain.
    pub fn last_rise(&self) -> Option<Instant> {
        self.last_rise
    }

    pub fn set_jitter(&mut self, jitter: Option<Duration>) {
        self.jitter = jitter;
    }

    /// By how much the base delay has risen in all, for [`BaseDelay`](super::BaseDelay).
    pub fn rise(&self) -> u32 {
        self.base_check.rise().as_micros() as u32
    }

    pub fn base_rtt(&self) -> Duration {
        self.base_rtt
    }

    /// When the last sample came.
    pub fn updated(&self) -> Option<Instant> {
        self.updated
    }

    /// The queueing that keeps the link full.
    pub fn target(&self) -> Duration {
        MIN_TARGET.max(self.base_rtt.scaled(TARGET_OF_RTT))
            + self.jitter.unwrap_or_else(|| self.queue.jitter_allowance())
            + self.frame_time()
    }

    /// The part of the target that a full frame needs to cross the link.
    pub fn frame_time(&self) -> Duration {
        self.rate.time_for(FULL_FRAME).min(MAX_FRAME_TIME)
    }

    /// The round trip with no queue in this direction.
    fn empty_rtt(&self) -> Duration {
        self.base_rtt + self.queue.reverse_queueing()
    }

    /// The round trip with the queue at its target.
    fn full_rtt(&self) -> Duration {
        self.empty_rtt() + self.target()
    }

    /// Works out the times that [`Self::on_delivery`] needs for every frame.
    fn update_times(&mut self) {
        let rtt = self.full_rtt();
        self.averaging_time = rtt.max(MIN_AVERAGING_TIME);
        self.longest_gap = rtt.scaled(LONGEST_GAP_OF_RTT).max(MIN_LONGEST_GAP);
    }

    /// Notes that the link had delivered `bytes` more by the time `at`, which may be read from
    /// any one clock.
    pub fn on_delivery(&mut self, bytes: u64, at: Instant) {
        self.delivery.record(bytes, at, self.averaging_time, self.longest_gap);
    }

    /// Keeps the estimate well ahead of the traffic, for as long as the queue cannot be seen.
    pub fn assume_room(&mut self) {
        let delivered = self.delivery.mean(self.averaging_time, 0);
        self.queue.remove(Duration::MAX);
        self.base_check.cancel();
        self.rate = self.rate.max(delivered.scaled(STARTUP_GAIN)).min(HIGHEST_RATE);
    }

    pub fn on_sample(&mut self, sample: Sample, now: Instant) {
        self.base_rtt = sample.base_rtt;
        let Some(before) = self.updated.replace(now) else {
            self.base_check = BaseCheck::new(now);
            return;
        };
        self.queue.update(&sample, now - before, self.full_rtt(), self.target());
        self.base_check.allow_for_skew(now - before);
        let (rtt, target) = (self.empty_rtt(), self.target());
        if let Some(Outcome { rise, rate_before }) =
            self.base_check.on_sample(sample.queueing, rtt, target, self.rate, now)
        {
            self.queue.remove(rise);
            self.last_rise = if rise > Duration::ZERO { Some(now) } else { self.last_rise };
            self.rate = self.rate.max(rate_before);
            self.hold_until = now + self.full_rtt();
            (self.last_full, self.last_room) = (self.hold_until, self.hold_until);
        }
        self.update_times();
        self.rate = self.next_rate(now).clamp(LOWEST_RATE, HIGHEST_RATE);
    }

    fn advance_startup(&mut self, is_overloaded: bool) {
        self.startup = match self.startup {
            Startup::Over => Startup::Over,
            _ if is_overloaded && self.queue.queueing() > REAL_QUEUE => Startup::Over,
            _ if is_overloaded => Startup::Overloaded,
            Startup::Overloaded => {
                // That may have been the link's own waits, of which little is known yet. With a
                // target that is no longer than those, the estimate would stay far too low.
                self.queue.assume_jitter();
                Startup::Over
            }
            Startup::Growing => Startup::Growing,
        };
    }

    fn next_rate(&mut self, now: Instant) -> Rate {
        let (target, queueing, rtt) = (self.target(), self.queue.queueing(), self.full_rtt());
        let span = self.averaging_time;
        let delivered = self.delivery.mean(span, MIN_AVERAGED_BYTES);
        // A wait that hardly a frame was in is the link's own, such as for the radio to wake up.
        let has_traffic = delivered.bytes_in(queueing + rtt) >= 2 * FULL_FRAME;
        let is_overloaded = has_traffic && queueing > target.scaled(OVERLOADED_ABOVE);
        self.advance_startup(is_overloaded);
        if !is_overloaded && (self.base_check.gain().is_some() || now < self.hold_until) {
            return self.rate;
        }
        // While more than usual waits on the way back, less is left of the windows to wait here.
        if !has_traffic || queueing + self.queue.reverse_excess() <= target.scaled(FULL_ABOVE) {
            self.last_room = now;
            let round_trips = (now - self.last_full).as_secs_f64() / rtt.as_secs_f64();
            let gain =
                (1.0 + GAIN_PER_RTT * (round_trips - self.gain_delay_rtts)).clamp(1.0, MAX_GAIN);
            let gain = if self.startup == Startup::Growing { STARTUP_GAIN } else { gain };
            return self.rate.max(delivered.scaled(gain));
        }
        if !is_overloaded && delivered < self.rate.scaled(MIN_USE) {
            return self.rate;
        }
        // Only the time since the link has been full shows its capacity.
        self.last_full = now;
        let capacity =
            self.delivery.mean((now - self.last_room).clamp(span / 2, span), MIN_AVERAGED_BYTES);
        let least = match queueing {
            _ if is_overloaded => Rate::ZERO,
            _ if queueing < target => {
                self.rate.min(capacity.scaled(MAX_LEAD)).max(self.rate.scaled(MAX_FALL))
            }
            _ => self.rate.scaled(MAX_FALL),
        };
        capacity.max(least)
    }

    pub fn guidance(&self) -> Guidance {
        let reverse = self.queue.reverse_queueing();
        let (gain, slack) = match self.base_check.gain() {
            Some(gain) => (gain, reverse),
            // Senders' shares and base round trips are only estimates, and a queue above the target
            // shows that they add up to too much. Correcting half of that at a time is stable.
            None => {
                let rtt = self.empty_rtt() + self.queue.queueing();
                let fit = self.full_rtt().as_secs_f64() / rtt.as_secs_f64();
                (fit.sqrt().clamp(MIN_GAIN, 1.0), reverse.scaled(REVERSE_SHARE) + self.target())
            }
        };
        Guidance {
            rate: self.rate.scaled(gain),
            slack,
            base_rtt: self.base_rtt,
            base_since: self.base_check.base_since(),
            tolerance: self.queue.peak(),
        }
    }

    /// The rate at which to send traffic that no window limits, at which its queue tends to the target.
    pub fn shaping_rate(&self) -> Rate {
        let Guidance { rate, slack, .. } = self.guidance();
        let wanted = slack - self.queue.reverse_queueing().scaled(REVERSE_SHARE);
        let room = wanted.as_secs_f64() - self.queue.queueing().as_secs_f64();
        let gain = 1.0 + room / (SHAPING_RTTS * self.full_rtt().as_secs_f64());
        rate.scaled(gain.max(MIN_SHAPING_GAIN))
    }

    /// The rate at which the link has delivered in the last half of a round trip or so.
    pub fn delivered(&self) -> Rate {
        self.delivery.mean(self.averaging_time / 2, 0)
    }

    pub fn stats(&self) -> EstimateStats {
        EstimateStats {
            capacity_bps: self.rate.as_bps(),
            queue_ms: self.queue.queueing().as_millis_f64(),
            target_ms: self.target().as_millis_f64(),
            base_rtt_ms: self.updated.map(|_| self.base_rtt.as_millis_f64()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at_millis;

    /// The target in ms just after a start on a link of 24 Mbit/s, in which the queue has risen
    /// smoothly to `peak_ms` and gone again.
    fn target_after_start(peak_ms: u64) -> f64 {
        let mut estimator = Estimator::new(None);
        let queues = [0; 20].into_iter().chain(0..peak_ms).chain((0..peak_ms).rev());
        for (index, queue_ms) in queues.enumerate() {
            let now = at_millis(4 * index as u64);
            let sample = Sample {
                queueing: Duration::from_millis(queue_ms),
                reverse_queueing: Duration::ZERO,
                base_rtt: Duration::from_millis(40),
            };
            estimator.on_delivery(12_000, now);
            estimator.on_sample(sample, now);
        }
        estimator.stats().target_ms
    }

    #[test]
    fn a_start_that_jitter_may_have_ended_leaves_room_for_that_jitter() {
        let [no_overload, slight, real] = [3, 14, 30].map(target_after_start);
        assert!(no_overload < 6.0 && real < 6.0, "{no_overload} and {real} ms");
        assert!(slight > 10.0, "{slight} ms");
    }
}
