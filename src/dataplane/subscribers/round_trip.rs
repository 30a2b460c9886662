//! The TCP round trip between the router and one side of a circuit.

use std::cmp::Reverse;

use crate::base::units::Duration;

/// A round trip is shown for this many seconds after its last sample.
const LIFETIME: u32 = 60;

/// The least sample of each second. That shows a queue which stands on the path, and leaves out
/// the ACKs that a host has delayed.
#[derive(Clone, Copy, Default)]
pub(crate) struct RoundTrip {
    /// The second of the last sample.
    second: u32,
    /// In microseconds: the least of that second and of the one before, or zero for none.
    least: u32,
    previous: u32,
}

impl RoundTrip {
    #[inline]
    pub(super) fn record(&mut self, sample: Duration, second: u32) {
        let micros = sample.as_micros().clamp(1, u32::MAX.into()) as u32;
        if second == self.second && self.least != 0 {
            self.least = self.least.min(micros);
        } else {
            let previous = if second == self.second + 1 { self.least } else { 0 };
            *self = Self { second, least: micros, previous };
        }
    }

    /// The newer of two measurements of one path, in milliseconds, if it is recent at `second`.
    pub(super) fn millis(both: [Self; 2], second: u32) -> Option<f64> {
        let recent = both.into_iter().filter(|it| it.least != 0 && second <= it.second + LIFETIME);
        let whole =
            |it: Self| if it.second == second && it.previous != 0 { it.previous } else { it.least };
        let (_, micros) = recent.map(|it| (Reverse(it.second), whole(it))).min()?;
        Some(f64::from(micros) / 1e3)
    }
}
