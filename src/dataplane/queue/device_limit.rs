//! How much a device may hold. What waits in a device's ring is beyond the reach of the pipeline,
//! so the ring is kept to what the device sends in a short time, as by Linux's byte queue limits.

use crate::{
    base::units::{Duration, Instant, Rate},
    wire::ethernet::FULL_FRAME,
};

/// A device may always hold this much, so that it has a frame to send while it is given the next.
const FLOOR: u64 = 2 * FULL_FRAME;
/// The FCS, the preamble and the gap between two frames.
const WIRE_OVERHEAD: u64 = 24;
/// A link's clock may be slower than this machine's, and the difference would pile up in the ring.
const CLOCK_MARGIN: f64 = 0.999;

pub(crate) struct DeviceLimit {
    /// The time's worth of bytes that the device may hold.
    span: Duration,
    limit: u64,
    /// What the device held when it was last asked, and all that it has been given since.
    backlog: u64,
    /// What the device has sent since `period_start`.
    drained: u64,
    period_start: Instant,
}

impl DeviceLimit {
    pub fn new(span: Duration) -> Self {
        Self { span, limit: FLOOR, backlog: 0, drained: 0, period_start: Instant::START }
    }

    /// Whether [`Self::update`] should come before the device is given `bytes`.
    #[inline]
    pub fn is_stale(&self, bytes: u64, now: Instant) -> bool {
        self.backlog + bytes > self.limit || now - self.period_start >= self.span
    }

    /// Takes the bytes that the device holds at `now`. The limit rises at once, and falls at the
    /// end of a period.
    pub fn update(&mut self, backlog: u64, now: Instant) {
        self.drained += self.backlog.saturating_sub(backlog);
        self.backlog = self.backlog.min(backlog);
        let elapsed = now - self.period_start;
        if elapsed < self.span {
            self.limit = self.limit.max(FLOOR + self.drained);
        } else {
            self.limit = FLOOR + self.drained * self.span.as_nanos() / elapsed.as_nanos();
            (self.drained, self.period_start) = (0, now);
        }
    }

    /// The bytes that the device may be given now. The last frame may exceed them.
    #[inline]
    pub fn room(&self) -> u64 {
        self.limit.saturating_sub(self.backlog)
    }

    #[inline]
    pub fn add(&mut self, bytes: u64) {
        self.backlog += bytes;
    }
}

/// What a NIC must still hold if it sends at its link's speed. Drivers do not tell that reliably.
#[derive(Default)]
pub(crate) struct LineBacklog {
    /// In bytes on the wire.
    bytes: f64,
    updated: Instant,
}

impl LineBacklog {
    #[inline]
    pub fn add(&mut self, frames: usize, bytes: u64) {
        self.bytes += (bytes + frames as u64 * WIRE_OVERHEAD) as f64;
    }

    /// The backlog at `now` on a link of this `speed`.
    pub fn at(&mut self, speed: Rate, now: Instant) -> u64 {
        let sent = speed.as_bps() as f64 / 8.0 * CLOCK_MARGIN * (now - self.updated).as_secs_f64();
        (self.bytes, self.updated) = ((self.bytes - sent).max(0.0), now);
        self.bytes as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: Duration = Duration::from_millis(2);
    const POLL: Duration = Duration::from_micros(20);

    /// Offers full frames without end to a ring that drains at each of `mbits` for 100 ms. Returns
    /// for the second half of each the Mbit/s, and the most bytes in the ring.
    fn saturate(mbits: &[u64]) -> Vec<(f64, u64)> {
        let (mut limit, mut ring, mut now) = (DeviceLimit::new(SPAN), 0, Instant::START);
        let mut run = |mbit: u64| {
            let (mut sent, mut fullest) = (0, 0);
            for _ in 0..2500 {
                limit.update(ring, now);
                while limit.room() > 0 {
                    limit.add(FULL_FRAME);
                    ring += FULL_FRAME;
                }
                let drained = ring.min(mbit * 20 / 8);
                (fullest, sent, now) = (fullest.max(ring), sent + drained, now + POLL);
                ring -= drained;
            }
            (sent as f64 * 8.0 / 50_000.0, fullest)
        };
        mbits.iter().map(|&mbit| [run(mbit), run(mbit)][1]).collect()
    }

    #[test]
    fn a_ring_holds_two_milliseconds_at_any_speed_and_never_runs_dry() {
        let mbits = [10, 10_000, 1000, 100, 20];
        for (mbit, (achieved, fullest)) in mbits.into_iter().zip(saturate(&mbits)) {
            assert_eq!(achieved, mbit as f64);
            assert!(fullest <= mbit * 250 + 3 * FULL_FRAME, "{fullest} bytes at {mbit} Mbit/s");
        }
    }

    #[test]
    fn a_paused_device_gets_no_more() {
        let found = saturate(&[100, 0]);
        assert!(found[1].1 <= found[0].1, "{found:?}");
    }

    #[test]
    fn a_link_of_100_mbit_sends_148_809_small_frames_a_second() {
        let (mut line, speed) = (LineBacklog::default(), Rate::from_bps(100_000_000));
        line.add(148_809, 148_809 * 60);
        assert!(line.at(speed, Instant::START + Duration::from_millis(1000)) > 0);
        assert_eq!(line.at(speed, Instant::START + Duration::from_millis(1002)), 0);
    }
}
