//! When a worker with `poll = "adaptive"` stops polling and sleeps, and for how long.
//!
//! A DPDK driver cannot wake a worker, so its sleeps are short. On Linux's interfaces a worker sleeps
//! until the next frame or the next departure.

use crate::base::{
    token_bucket::TokenBucket,
    units::{Duration, Instant},
};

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

/// A worker that frames can wake gets up for each frame and each departure, but on average only this
/// often after so many in a row. It then takes them in batches, as under a NIC's interrupt moderation.
const WAKE_SPACING: Duration = Duration::from_micros(500);
/// The same for a worker that times a hidden link or a loop. Its own lateness passes for the link's
/// jitter, and so lengthens the queue.
const TIMING_WAKE_SPACING: Duration = Duration::from_micros(150);
const WAKE_BURST: u64 = 32;
const LONGEST_WATCH: Duration = Duration::from_millis(20);

/// A program on this machine that receives a burst may be waiting for the worker's core, and by
/// default its socket holds only about 90 full frames. So a worker that has given the kernel this
/// many frames in one poll pauses for the shortest sleep.
const KERNEL_BURST: usize = 24;
/// Such pauses may last the idle time divided by this, and the second in a row. So a worker that
/// has no time to spare makes none.
const IDLE_PER_PAUSE: u64 = 4;
const MAX_PAUSE_CREDIT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sleep {
    pub time: Duration,
    pub ends_with_frame: bool,
}

impl Sleep {
    fn fixed(time: Duration) -> Self {
        Self { time, ends_with_frame: false }
    }
}

/// What can end a worker's sleep early.
#[derive(Clone, Copy)]
pub(super) enum Watch {
    /// No frame, since one of its devices can only be polled.
    Nothing,
    Frames,
    /// Frames whose times of arrival are measurements.
    TimedFrames,
}

#[derive(Default)]
pub(super) struct Backoff {
    wakes: TokenBucket,
    last_work: Instant,
    awake_until: Instant,
    pause_credit: Duration,
}

impl Backoff {
    /// How to sleep after a poll that received `frames`, or `None` to go on polling. The router
    /// wants its next poll at `due`.
    #[inline]
    pub fn sleep(
        &mut self,
        frames: usize,
        due: Instant,
        watch: impl FnOnce() -> Watch,
        now: Instant,
    ) -> Option<Sleep> {
        let work = frames as u64 + if due <= now.next() { FRAMES_PER_BUSY_POLL } else { 0 };
        if work > 0 {
            self.last_work = now;
            self.awake_until =
                (self.awake_until.max(now) + SPIN_PER_FRAME * work).min(now + LONGEST_SPIN);
        }
        if now < self.awake_until {
            return None;
        }
        let sleep = match watch() {
            Watch::Nothing => {
                let wanted = ((now - self.last_work) / SILENCE_PER_SLEEP).min(due - now);
                Sleep::fixed(wanted.clamp(SHORTEST_SLEEP, LONGEST_SLEEP))
            }
            Watch::Frames => self.until_frame(WAKE_SPACING, due, now),
            Watch::TimedFrames => self.until_frame(TIMING_WAKE_SPACING, due, now),
        };
        let earned = sleep.time.min(LONGEST_SLEEP) / IDLE_PER_PAUSE;
        self.pause_credit = (self.pause_credit + earned).min(MAX_PAUSE_CREDIT);
        Some(sleep)
    }

    fn until_frame(&mut self, spacing: Duration, due: Instant, now: Instant) -> Sleep {
        if self.wakes.take(spacing, WAKE_BURST, now) {
            return Sleep { time: (due - now).min(LONGEST_WATCH), ends_with_frame: true };
        }
        // This wake is paid for by the token that falls due meanwhile.
        self.wakes.take(spacing, WAKE_BURST, now + spacing);
        Sleep::fixed(spacing)
    }

    /// How long to pause after a poll that gave the kernel `frames`, if at all.
    #[inline]
    pub fn pause_after(&mut self, frames: usize) -> Option<Sleep> {
        (frames >= KERNEL_BURST && self.pause_credit >= SHORTEST_SLEEP).then(|| {
            self.pause_credit = self.pause_credit - SHORTEST_SLEEP;
            Sleep::fixed(SHORTEST_SLEEP)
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
        assert_eq!(backoff.sleep(32, Instant::NEVER, || Watch::Nothing, at_millis(0)), None);
        let sleeps = [(4, 99), (80, 99), (80, 80)]
            .map(|(now, due)| backoff.sleep(0, at_millis(due), || Watch::Nothing, at_millis(now)));
        let times = [Some(Duration::from_micros(500)), Some(LONGEST_SLEEP), None];
        assert_eq!(sleeps, times.map(|time| time.map(Sleep::fixed)));
    }

    #[test]
    fn sparse_frames_wake_a_worker_at_once_and_dense_ones_in_batches() {
        for (gap_micros, wakes_wanted) in [(1000, 1000..=1000), (50, 2000..=2050)] {
            let (mut backoff, mut now, mut wakes) = (Backoff::default(), Instant::START, 0);
            while now < at_millis(1000) {
                let sleep = backoff.sleep(0, Instant::NEVER, || Watch::Frames, now).unwrap();
                let gap = Duration::from_micros(gap_micros);
                now = now + if sleep.ends_with_frame { gap } else { sleep.time };
                wakes += 1;
            }
            assert!(wakes_wanted.contains(&wakes), "{wakes}");
        }
    }

    #[test]
    fn a_worker_pauses_after_a_burst_to_the_kernel_only_with_time_to_spare() {
        let mut backoff = Backoff::default();
        assert_eq!(backoff.pause_after(64), None);
        for now in 100..200 {
            backoff.sleep(0, Instant::NEVER, || Watch::Nothing, at_millis(now));
        }
        assert_eq!(backoff.pause_after(8), None);
        let pauses = std::iter::from_fn(|| backoff.pause_after(64));
        assert_eq!(
            pauses.fold(Duration::ZERO, |sum, pause| sum + pause.time),
            Duration::from_millis(2)
        );
    }
}
