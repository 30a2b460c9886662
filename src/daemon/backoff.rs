//! When a worker with `poll = "adaptive"` stops polling and sleeps, and for how long.

use crate::base::units::{Duration, Instant};

/// Each frame earns this much polling, up to a limit. So dense traffic keeps a worker awake,
/// and sparse traffic costs in proportion to its frames.
const SPIN_PER_FRAME: Duration = Duration::from_micros(2);
const LONGEST_SPIN: Duration = Duration::from_micros(200);
/// A poll after which the router has more to do at once, such as frames from another worker,
/// earns as much polling as this many frames.
const FRAMES_PER_BUSY_POLL: u64 = 8;
/// A sleep lasts the time since the last work divided by this, so the delay that it adds to the
/// next frame is small beside the silence before that frame.
const SILENCE_PER_SLEEP: u64 = 8;
/// The bounds of a sleep. Waking costs too much for shorter ones, and a shaper that is polled
/// late makes up for the time that it has lost.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);

/// A program on this machine that receives a burst may be waiting for the worker's core, and by
/// default its socket holds only about 90 full frames. So a worker that has given the kernel this
/// many frames in one poll pauses for the shortest sleep.
const KERNEL_BURST: usize = 24;
/// Such pauses may last the idle time divided by this, and the second in a row. So a worker that
/// has no time to spare makes none.
const IDLE_PER_PAUSE: u64 = 4;
const MAX_PAUSE_CREDIT: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Backoff {
    last_work: Instant,
    awake_until: Instant,
    pause_credit: Duration,
}

impl Backoff {
    /// How long to sleep after a poll that received `frames`, or `None` to go on polling. The
    /// router wants its next poll at `due`.
    #[inline]
    pub fn sleep_time(&mut self, frames: usize, due: Instant, now: Instant) -> Option<Duration> {
        let work = frames as u64 + if due <= now.next() { FRAMES_PER_BUSY_POLL } else { 0 };
        if work > 0 {
            self.last_work = now;
            self.awake_until =
                (self.awake_until.max(now) + SPIN_PER_FRAME * work).min(now + LONGEST_SPIN);
        }
        let wanted = ((now - self.last_work) / SILENCE_PER_SLEEP).min(due - now);
        (now >= self.awake_until).then(|| {
            let sleep = wanted.clamp(SHORTEST_SLEEP, LONGEST_SLEEP);
            self.pause_credit = (self.pause_credit + sleep / IDLE_PER_PAUSE).min(MAX_PAUSE_CREDIT);
            sleep
        })
    }

    /// How long to pause after a poll that gave the kernel `frames`, if at all.
    #[inline]
    pub fn pause_after(&mut self, frames: usize) -> Option<Duration> {
        (frames >= KERNEL_BURST && self.pause_credit >= SHORTEST_SLEEP).then(|| {
            self.pause_credit = self.pause_credit - SHORTEST_SLEEP;
            SHORTEST_SLEEP
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at_millis;

    #[test]
    fn sleep_grows_with_the_silence_but_ends_for_a_deadline() {
        let mut backoff = Backoff::default();
        assert_eq!(backoff.sleep_time(32, Instant::NEVER, at_millis(0)), None);
        let sleeps = [(4, 99), (80, 99), (80, 80)]
            .map(|(now, due)| backoff.sleep_time(0, at_millis(due), at_millis(now)));
        assert_eq!(sleeps, [Some(Duration::from_micros(500)), Some(LONGEST_SLEEP), None]);
    }

    #[test]
    fn a_worker_pauses_after_a_burst_to_the_kernel_only_with_time_to_spare() {
        let mut backoff = Backoff::default();
        assert_eq!(backoff.pause_after(64), None);
        for now in 100..200 {
            backoff.sleep_time(0, Instant::NEVER, at_millis(now));
        }
        assert_eq!(backoff.pause_after(8), None);
        let pauses = std::iter::from_fn(|| backoff.pause_after(64));
        assert_eq!(pauses.fold(Duration::ZERO, |sum, pause| sum + pause), Duration::from_millis(2));
    }
}
