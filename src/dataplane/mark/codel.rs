//! CoDel (RFC 8289), run for each flow of a class.
//!
//! The RFC's `dequeue` drops packets in a loop. A marker sees one packet at a time, so [`Phase`]
//! remembers how far that loop has come.

use serde::Deserialize;

use super::{Departure, Marker, Verdict};
use crate::base::units::{Duration, Instant, Rate};

/// A queue that holds no more than one full-size frame cannot get shorter (section 4.1).
const MAX_PACKET: u32 = 1514;
/// If dropping starts again within this many intervals, it resumes at its last rate (section 5.5).
const RESUME_INTERVALS: u64 = 16;
/// With `scale`, the target is at least the time for this: a frame and a half. Behind one frame that
/// is being sent, a shorter wait cannot be had (RFC 8290, section 5.2.2).
const MIN_TARGET_BYTES: u64 = MAX_PACKET as u64 * 3 / 2;
/// No slower link is scaled for, since a link that has all but stopped will not stay so.
const SLOWEST: Rate = Rate::from_bps(64_000);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// The standing delay that is accepted.
    target: Duration,
    /// How long the delay may stay above the target; about the longest round trip.
    interval: Duration,
    /// Whether ECN-capable packets are marked instead of dropped.
    ecn: bool,
    /// Whether the target and the interval grow on a slow link.
    scale: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            target: Duration::from_millis(5),
            interval: Duration::from_millis(100),
            ecn: true,
            scale: false,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    NotDropping,
    Dropping,
    /// The previous packet was dropped, and the next drop is not yet scheduled.
    JustDropped,
}

/// The state of one flow queue, under the RFC's names.
#[derive(Clone, Copy, Default)]
pub(crate) struct State {
    /// When the delay will have been above the target for a whole interval. [`Instant::START`]
    /// means that it is below the target.
    first_above: Instant,
    drop_next: Instant,
    count: u32,
    last_count: u32,
    phase: Phase,
}

impl State {
    /// Notes a packet that CoDel was not shown because its flow's queue is under control.
    #[inline]
    pub fn note_exempt(&mut self) {
        (self.first_above, self.phase) = (Instant::START, Phase::NotDropping);
    }

    /// Notes that the delay has stood above the target while CoDel was not shown the flow. It then
    /// need not watch for another interval.
    pub fn note_overdue(&mut self, now: Instant) {
        self.first_above = now;
    }
}

pub(crate) struct Codel {
    settings: Settings,
    /// The settings hold as they are from this rate on.
    scales_below: Rate,
    /// What the target and the interval have grown by at the link's present rate.
    extra: Duration,
}

impl Codel {
    /// With the usual settings, which grow on a slow link.
    pub fn scaling() -> Self {
        Self::new(&Settings { scale: true, ..Settings::default() })
    }

    #[inline]
    fn follow(&mut self, capacity: Rate) {
        self.extra = match capacity < self.scales_below {
            true => capacity.max(SLOWEST).time_for(MIN_TARGET_BYTES) - self.settings.target,
            false => Duration::ZERO,
        };
    }

    #[inline]
    fn interval(&self) -> Duration {
        self.settings.interval + self.extra
    }

    /// Whether the delay has been above the target for a whole interval (section 5.6).
    #[inline]
    fn is_above_target_for_interval(&self, departure: &mut Departure) -> bool {
        let first_above = &mut departure.flow.first_above;
        if departure.sojourn < self.settings.target + self.extra
            || departure.flow_backlog <= MAX_PACKET
        {
            *first_above = Instant::START;
            false
        } else if *first_above == Instant::START {
            *first_above = departure.now + self.interval();
            false
        } else {
            departure.now >= *first_above
        }
    }

    fn control_law(&self, from: Instant, count: u32) -> Instant {
        from + Duration::from_secs_f64(self.interval().as_secs_f64() / f64::from(count).sqrt())
    }
}

impl Marker for Codel {
    type Settings = Settings;

    fn new(settings: &Settings) -> Self {
        let scales_below =
            if settings.scale { Rate::of(MIN_TARGET_BYTES, settings.target) } else { Rate::ZERO };
        Self { settings: *settings, scales_below, extra: Duration::ZERO }
    }

    #[inline(always)]
    fn on_departure(&mut self, mut departure: Departure) -> Verdict {
        self.follow(departure.load.capacity);
        if !self.is_above_target_for_interval(&mut departure) {
            departure.flow.phase = Phase::NotDropping;
            return Verdict::Pass;
        }
        let (state, now) = (departure.flow, departure.now);
        if state.phase == Phase::JustDropped {
            state.drop_next = self.control_law(state.drop_next, state.count);
            state.phase = Phase::Dropping;
        }
        if state.phase == Phase::NotDropping {
            // Resume at the drop rate that controlled the queue last time, if that was recent.
            let added = state.count.saturating_sub(state.last_count);
            let is_recent = now - state.drop_next < self.interval() * RESUME_INTERVALS;
            state.count = if added > 1 && is_recent { added } else { 1 };
            state.last_count = state.count;
            state.drop_next = self.control_law(now, state.count);
            state.phase = Phase::Dropping;
        } else if now >= state.drop_next {
            state.count = state.count.saturating_add(1);
            state.phase = Phase::JustDropped;
        } else {
            return Verdict::Pass;
        }
        if self.settings.ecn { Verdict::Mark } else { Verdict::Drop }
    }
}
