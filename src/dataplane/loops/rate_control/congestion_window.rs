//! The most that a loop may have in flight after marks, or losses from a queue. It makes the loop
//! yield as TCP would: as CUBIC (RFC 9438) to a classic queue, and as DCTCP (RFC 8257) to L4S.

use crate::{
    base::units::{Duration, Instant},
    wire::ethernet::FULL_FRAME,
};

/// CUBIC's constant C, in frames per second cubed.
const C: f64 = 0.4;
const MIN_FRAMES: f64 = 2.0;
/// If the curve is as far above its plateau as it began below, and this many round trips later still
/// nothing has signalled, the other traffic has gone. The window then grows by n times this part in
/// the nth round trip.
const QUIET_RTTS: f64 = 8.0;
const QUIET_GROWTH: f64 = 0.01;

/// All in full frames.
pub(super) struct CongestionWindow {
    frames: f64,
    /// The window before the cut, and the seconds until the curve is back there: W_max and K.
    plateau: f64,
    to_plateau: f64,
    cut_at: Instant,
    grown_at: Instant,
    /// What Reno's rule would have made of the window since the cut.
    linear: f64,
}

impl CongestionWindow {
    /// The window after a cut to the part `kept` of `bytes`.
    pub fn cut(bytes: u64, kept: f64, now: Instant) -> Self {
        let plateau = (bytes as f64 / FULL_FRAME as f64).max(MIN_FRAMES);
        let frames = (plateau * kept).max(MIN_FRAMES);
        let to_plateau = ((plateau - frames) / C).cbrt();
        Self { frames, plateau, to_plateau, cut_at: now, grown_at: now, linear: frames }
    }

    pub fn bytes(&self) -> u64 {
        (self.frames * FULL_FRAME as f64) as u64
    }

    /// Grows until `now`, by at least `increase` frames in each round trip.
    pub fn grow(&mut self, increase: f64, rtt: Duration, now: Instant) {
        let (age, rtt) = ((now - self.cut_at).as_secs_f64(), rtt.as_secs_f64());
        let step = now - std::mem::replace(&mut self.grown_at, now);
        let round_trips = (step.as_secs_f64() / rtt).min(1.0);
        self.linear += increase * round_trips;
        let cubic = C * (age - self.to_plateau).powi(3) + self.plateau;
        let quiet_rtts = ((age - 2.0 * self.to_plateau) / rtt - QUIET_RTTS).max(0.0);
        let unopposed = self.frames * (1.0 + (QUIET_GROWTH * quiet_rtts).min(1.0) * round_trips);
        self.frames = self.linear.max(cubic).max(unopposed);
    }

    /// Whether it has grown far beyond where the congestion was.
    pub fn is_outdated(&self, now: Instant) -> bool {
        self.frames > 4.0 * self.plateau
            && (now - self.cut_at).as_secs_f64() > 2.0 * self.to_plateau
    }
}
