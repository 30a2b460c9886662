//! A packet train, which measures the whole capacity of a bottleneck that others use too.
//!
//! The sender pauses, and then sends at once what it has held back. Those packets lie next to each
//! other in the bottleneck's queue, and so arrive at its full rate. The pause has made room for them.

use super::path::Path;
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::{ahead, ethernet::FULL_FRAME, lgcc::Feedback},
};

/// A train has at least this many frames, and counts if reports have timed this many of them.
const MIN_FRAMES: u64 = 5;
const MIN_TIMED_FRAMES: u64 = 2;
/// It leaves in this part of the pause, and in no more than this time if the port can do that.
const LENGTH_OF_PAUSE: f64 = 1.0 / 32.0;
const MAX_LENGTH: Duration = Duration::from_micros(500);
/// A train of up to this many frames has each of them reported. A longer one gets this many reports
/// in the time of the pause, which is the time that it would take at the loop's own rate.
const SHORT_FRAMES: u64 = 32;
const REPORTS_PER_PAUSE: u64 = 48;

/// A report of one of the train's packets. Times are in wrapping microseconds.
#[derive(Clone, Copy)]
struct Arrival {
    sent: u32,
    arrived: u32,
    bytes: u32,
}

pub(super) struct Train {
    /// When the pause may end and when it must. Once it has ended, both are that time.
    earliest: Instant,
    latest: Instant,
    stage: Stage,
    pause: Duration,
    bytes: u64,
    /// The rate at which it leaves, and the byte offset that it must not pass.
    pub rate: Rate,
    end: u32,
    /// The loop's rate before the train.
    delivered: Rate,
    /// The first and the last report that count, and how many times of arrival there have been.
    timed: Option<[Arrival; 2]>,
    arrivals: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Pausing,
    WaitingForPackets,
    Started,
}

impl Train {
    /// Begins a `pause` at this byte `offset`. It lasts longer if it would hold too few frames.
    pub fn new(pause: Duration, offset: u32, path: &Path, own_link: Rate, now: Instant) -> Self {
        let (delivered, least) = (path.delivered, MIN_FRAMES * FULL_FRAME);
        let pause = pause.max(delivered.time_for(least)).min(path.rtt);
        let bytes = delivered.bytes_in(pause).max(least);
        Self {
            earliest: now + pause,
            latest: now + pause,
            stage: Stage::Pausing,
            pause,
            bytes,
            rate: Rate::of(bytes, pause.scaled(LENGTH_OF_PAUSE).min(MAX_LENGTH)).min(own_link),
            // The pacer ends the train. The window only limits a worker that runs late.
            end: offset.wrapping_add((bytes + bytes / 2) as u32),
            delivered,
            timed: None,
            arrivals: 0,
        }
    }

    /// Lets the pause go on until the train's packets are there, but not beyond `latest`. Steered
    /// flows send their windows in bursts, which a short pause may miss.
    pub fn wait_for_packets(&mut self, latest: Instant) {
        self.latest = self.latest.max(latest);
    }

    /// When the sender must look again.
    pub fn resume(&self) -> Instant {
        if self.stage == Stage::Pausing { self.earliest } else { self.latest }
    }

    fn length(&self) -> Duration {
        self.rate.time_for(self.bytes).min(self.pause)
    }

    pub fn report_gap(&self) -> Duration {
        match self.bytes > SHORT_FRAMES * FULL_FRAME {
            true => self.pause / REPORTS_PER_PAUSE,
            false => Duration::ZERO,
        }
    }

    /// The window that the train needs, if `reported` is the newest offset that was reported.
    pub fn window(&self, reported: u32) -> u64 {
        ahead(self.end, reported).unwrap_or(0).into()
    }

    /// Whether its packets are to leave now, when `backlog` bytes wait at the sender.
    pub fn is_leaving(&mut self, backlog: u64, now: Instant) -> bool {
        if self.stage != Stage::Started && now >= self.earliest {
            self.stage = Stage::WaitingForPackets;
            if now >= self.latest || backlog + FULL_FRAME >= self.bytes {
                (self.earliest, self.latest, self.stage) = (now, now, Stage::Started);
            }
        }
        self.stage == Stage::Started && now < self.latest + self.length()
    }

    /// How long after the start a report's newest message was sent.
    fn place_of(&self, report: &Feedback) -> Option<Duration> {
        let micros = ahead(report.timestamp.get(), self.latest.wrapping_micros());
        Some(Duration::from_micros(micros.filter(|_| self.stage == Stage::Started)?.into()))
    }

    /// Whether the marks and losses in a `report` may be the train's own doing.
    pub fn affects(&self, report: &Feedback) -> bool {
        self.place_of(report).is_some()
    }

    /// Takes a `report`. Returns whether the train and the queue that it made have passed.
    pub fn on_report(&mut self, report: &Feedback) -> bool {
        let Some(place) = self.place_of(report) else { return false };
        if place <= self.length() {
            self.record(Arrival {
                sent: report.timestamp.get(),
                arrived: report.arrived.get(),
                bytes: report.bytes.get(),
            });
        }
        place > self.length() + self.pause
    }

    /// A radio delivers a slot's packets at once, and the first report may have come in the middle
    /// of that. So the timing starts with the last report of the second arrival, if there is a third.
    fn record(&mut self, new: Arrival) {
        let [first, last] = self.timed.unwrap_or([new; 2]);
        let is_later = self.timed.is_none() || new.arrived != last.arrived;
        self.arrivals = self.arrivals.saturating_add(is_later.into());
        self.timed = Some(match self.arrivals {
            1 => [new, new],
            3 if is_later => [last, new],
            _ => [first, new],
        });
    }

    /// The bottleneck's capacity, if the train had enough packets to show it.
    pub fn capacity(&self) -> Option<Rate> {
        let [first, last] = self.timed?;
        let span = |to, from| Some(Duration::from_micros(ahead(to, from)?.into()));
        let (sending, arriving) =
            (span(last.sent, first.sent)?, span(last.arrived, first.arrived)?);
        let bytes = u64::from(ahead(last.bytes, first.bytes)?);
        if bytes <= (MIN_TIMED_FRAMES - 1) * FULL_FRAME || arriving <= sending {
            return None;
        }
        // The others go on sending meanwhile. Only what exceeds the loop's usual rate lengthens the
        // queue, by the time that the bottleneck needs for it.
        let extra = bytes.saturating_sub(self.delivered.bytes_in(sending));
        Some(Rate::of(extra, arriving - sending))
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;
    use crate::testing::at_millis;

    #[test]
    fn a_train_finds_the_capacity_of_a_link_with_slots() {
        let mut path = Path::new();
        path.delivered = Rate::from_bps(10_000_000);
        let mut train = Train::new(Duration::from_millis(20), 0, &path, Rate::MAX, at_millis(0));
        assert!(
            !train.is_leaving(50_000, at_millis(19)) && train.is_leaving(50_000, at_millis(20))
        );

        // Each slot of 1 ms carries 6,000 bytes, and the first report sees only a part of its slot.
        let mut report = Feedback::new_zeroed();
        report.timestamp.set(20_000);
        for (slot, bytes) in [(0, 1500), (1, 12_000), (2, 18_000), (3, 24_000)] {
            (report.arrived, report.bytes) = ((slot * 1000).into(), bytes.into());
            assert!(!train.on_report(&report));
        }
        assert_eq!(train.capacity(), Some(Rate::from_bps(48_000_000)));
        report.timestamp.set(41_000);
        assert!(train.on_report(&report));
    }
}
