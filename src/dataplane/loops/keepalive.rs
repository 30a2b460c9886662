//! When a sender with nothing to send probes its peer, to know that it is there and to keep a
//! NAT's mapping.

use crate::base::units::{Duration, Instant};

/// The wait after a probe is as long as the loop had been idle by then, within these bounds. The
/// longer one is below the 30 s after which many NATs forget a UDP mapping.
const SHORTEST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(20);
/// A probe and its report cross the path both ways, so one end's probes are enough. The end that
/// hears them waits longer, by a random number of milliseconds so that a tie cannot last.
const DEFERRAL_MILLIS: std::ops::Range<u64> = 1_000..5_000;

pub(super) struct Keepalive {
    rng: fastrand::Rng,
    /// When a packet last came for the loop, or out of it.
    last_traffic: Instant,
    /// When the peer's last probe stops standing in for this end's.
    deferred_until: Instant,
}

impl Keepalive {
    pub fn new(rng: fastrand::Rng) -> Self {
        Self { rng, last_traffic: Instant::START, deferred_until: Instant::START }
    }

    #[inline]
    pub fn on_traffic(&mut self, now: Instant) {
        self.last_traffic = now;
    }

    pub fn on_peer_probe(&mut self, now: Instant) {
        self.deferred_until =
            now + LONGEST_WAIT + Duration::from_millis(self.rng.u64(DEFERRAL_MILLIS));
    }

    #[inline]
    pub fn is_idle(&self, now: Instant) -> bool {
        now - self.last_traffic >= LONGEST_WAIT
    }

    /// When the probe is due that follows a message at `last_sent`.
    #[inline]
    pub fn due(&self, last_sent: Instant) -> Instant {
        if self.is_idle(last_sent) {
            (last_sent + LONGEST_WAIT).max(self.deferred_until)
        } else {
            last_sent + (last_sent - self.last_traffic).max(SHORTEST_WAIT)
        }
    }
}
