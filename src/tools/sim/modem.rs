//! One direction of a radio link, as a modem and its carrier behave: a deep drop-tail buffer, a
//! capacity that no router is told, delivery in slots, a delay that varies, loss, outages, and
//! an MTU that nothing reports.
//!
//! The buffer is first in, first out and the capacity is known in advance. So a frame's fate can
//! be worked out when it enters, and the link needs no events of its own.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use crate::{
    base::units::{Duration, Instant, Rate},
    dataplane::queue::Trace,
    wire::ethernet,
};

/// What a scenario says of a modem.
pub(super) struct Settings {
    pub capacity: Arc<Trace>,
    pub buffer: Buffer,
    /// Frames leave at the multiples of this time.
    pub slot: Duration,
    /// Replaces the link's fixed delay.
    pub delay: Option<DelayTrace>,
    pub loss: Loss,
    /// The longest IP packet that passes, from each of these times on. Empty if there is no limit.
    pub mtus: Vec<(Instant, u32)>,
    /// Times in which the link carries nothing, and its buffer keeps what it has.
    pub outages: Vec<Range<Instant>>,
}

#[derive(Clone, Copy)]
pub(super) enum Buffer {
    Bytes(u64),
    /// What the link carries in this time, at its mean rate over the run.
    Time(Duration),
}

/// The probabilities that a frame is lost after it has used the link, which depend on what became
/// of the frame before it (Gilbert, 1960).
#[derive(Clone, Copy)]
pub(super) struct Loss {
    after_delivery: f64,
    after_loss: f64,
}

impl Loss {
    pub fn independent(fraction: f64) -> Self {
        Self { after_delivery: fraction, after_loss: fraction }
    }

    /// Loses `fraction` of all frames, in runs of `mean_length`. Returns `None` if the runs are too
    /// short for that, given that at least one frame passes between two of them.
    pub fn in_bursts(fraction: f64, mean_length: f64) -> Option<Self> {
        let after_delivery = fraction / (mean_length * (1.0 - fraction));
        (after_delivery <= 1.0)
            .then_some(Self { after_delivery, after_loss: 1.0 - 1.0 / mean_length })
    }
}

/// One-way delays over time. Each holds from its start until the next one's.
pub(super) struct DelayTrace {
    /// The first starts at zero.
    pub steps: Vec<DelayStep>,
    /// The trace repeats after this time.
    pub period: Duration,
}

pub(super) struct DelayStep {
    pub start: Duration,
    pub delay: Duration,
}

impl DelayTrace {
    fn at(&self, time: Instant) -> Duration {
        let offset = Duration::from_nanos(time.as_nanos() % self.period.as_nanos());
        self.steps[self.steps.partition_point(|step| step.start <= offset) - 1].delay
    }
}

impl Settings {
    /// The mean capacity over a span of time, with the outages in it.
    pub fn mean_capacity(&self, span: Range<Instant>) -> Rate {
        let length = span.end - span.start;
        Rate::from_bps((self.bytes_in(span) * 8.0 / length.as_secs_f64()).round() as u64)
    }

    fn fits(&self, frame_len: u32, now: Instant) -> bool {
        let step = self.mtus[..self.mtus.partition_point(|&(start, _)| start <= now)].last();
        step.is_none_or(|&(_, mtu)| frame_len <= mtu + ethernet::HEADER_LEN as u32)
    }

    fn bytes_in(&self, span: Range<Instant>) -> f64 {
        let traced = |from: Instant, until: Instant| match from < until {
            true => {
                self.capacity.mean(from, until).as_bps() as f64 * (until - from).as_secs_f64() / 8.0
            }
            false => 0.0,
        };
        let cut = |outage: &Range<Instant>| {
            traced(outage.start.max(span.start), outage.end.min(span.end))
        };
        (traced(span.start, span.end) - self.outages.iter().map(cut).sum::<f64>()).max(0.0)
    }
}

/// How a frame crosses a modem's link.
pub(super) struct Crossing {
    /// When it leaves the buffer.
    pub departure: Instant,
    /// How long it then travels, if the modem decides that.
    pub delay: Option<Duration>,
}

pub(super) struct Modem {
    settings: Arc<Settings>,
    buffer_bytes: u64,
    /// The run's end. What would leave later never does.
    end: Instant,
    /// The frames in the buffer, and the sum of their lengths.
    waiting: VecDeque<Waiting>,
    backlog: u64,
    /// The slot in which the newest frame leaves, and the bytes that it can still carry.
    slot_end: Instant,
    credit: f64,
    /// Whether the newest frame was lost.
    is_losing: bool,
}

struct Waiting {
    departure: Instant,
    len: u32,
}

impl Modem {
    pub fn new(settings: Arc<Settings>, end: Instant) -> Self {
        let buffer_bytes = match settings.buffer {
            Buffer::Bytes(bytes) => bytes,
            Buffer::Time(time) => settings.mean_capacity(Instant::START..end).bytes_in(time),
        };
        Self {
            settings,
            buffer_bytes,
            end,
            waiting: VecDeque::new(),
            backlog: 0,
            slot_end: Instant::START,
            credit: 0.0,
            is_losing: false,
        }
    }

    /// The number of frames that wait at `now`.
    pub fn queued(&self, now: Instant) -> usize {
        self.waiting.len() - self.waiting.partition_point(|frame| frame.departure <= now)
    }

    /// Takes a frame of `len` bytes. Returns `None` if it is too long, finds the buffer full, or
    /// is lost.
    pub fn enter(&mut self, len: u32, now: Instant, rng: &mut fastrand::Rng) -> Option<Crossing> {
        if !self.settings.fits(len, now) {
            return None;
        }
        while let Some(left) = self.waiting.front().filter(|frame| frame.departure <= now) {
            self.backlog -= u64::from(left.len);
            self.waiting.pop_front();
        }
        // However small the buffer, it holds the frame that is being sent.
        if self.backlog > 0 && self.backlog + u64::from(len) > self.buffer_bytes {
            return None;
        }
        let slot = self.settings.slot;
        if now >= self.slot_end {
            // Capacity that found no frame is lost.
            let slots_passed = now.as_nanos() / slot.as_nanos();
            (self.slot_end, self.credit) = (Instant::START + slot * slots_passed, 0.0);
        }
        while self.credit < f64::from(len) && self.slot_end <= self.end {
            self.credit += self.settings.bytes_in(self.slot_end..self.slot_end + slot);
            self.slot_end = self.slot_end + slot;
        }
        self.credit -= f64::from(len);
        self.backlog += u64::from(len);
        self.waiting.push_back(Waiting { departure: self.slot_end, len });

        let Loss { after_delivery, after_loss } = self.settings.loss;
        let probability = if self.is_losing { after_loss } else { after_delivery };
        self.is_losing = probability > 0.0 && rng.f64() < probability;
        let delay = self.settings.delay.as_ref().map(|trace| trace.at(self.slot_end));
        (!self.is_losing).then_some(Crossing { departure: self.slot_end, delay })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at_millis;

    /// 8 Mbit/s, which is 1,000 bytes in each millisecond, in slots of 5 ms.
    fn settings() -> Settings {
        let steps = [(Duration::from_secs(1), Rate::from_bps(8_000_000))];
        Settings {
            capacity: Trace::new(steps, Duration::ZERO).unwrap().into(),
            buffer: Buffer::Time(Duration::from_millis(12)),
            slot: Duration::from_millis(5),
            delay: None,
            loss: Loss::independent(0.0),
            mtus: Vec::new(),
            outages: Vec::new(),
        }
    }

    /// When frames of 2,000 bytes leave that enter at these times, all in milliseconds.
    fn departures(settings: Settings, times: &[u64]) -> Vec<Option<u64>> {
        let (mut modem, mut rng) =
            (Modem::new(settings.into(), at_millis(1000)), fastrand::Rng::new());
        let leave = |&millis| Some(modem.enter(2000, at_millis(millis), &mut rng)?.departure);
        times.iter().map(leave).map(|time| Some(time?.as_nanos() / 1_000_000)).collect()
    }

    #[test]
    fn frames_leave_in_slots_at_the_capacity_and_a_full_buffer_drops() {
        let expected = [Some(5), Some(5), Some(10), Some(10), Some(10), Some(15), None, Some(15)];
        assert_eq!(departures(settings(), &[1, 1, 1, 1, 1, 1, 1, 6]), expected);
    }

    #[test]
    fn an_idle_link_saves_no_capacity() {
        let expected = [Some(5), Some(105), Some(105), Some(110)];
        assert_eq!(departures(settings(), &[0, 101, 101, 101]), expected);
    }

    #[test]
    fn a_packet_above_the_mtu_of_its_time_is_dropped_and_uses_no_capacity() {
        // A frame of 2,000 bytes holds an IP packet of 1,986.
        let mtus = vec![(at_millis(0), 1986), (at_millis(2), 1985), (at_millis(4), 1986)];
        let found = departures(Settings { mtus, ..settings() }, &[1, 2, 3, 4]);
        assert_eq!(found, [Some(5), None, None, Some(5)]);
    }

    #[test]
    fn loss_has_its_fraction_and_its_mean_burst_length() {
        const FRAMES: u64 = 200_000;
        // Independent loss also has runs, of 1 / (1 - fraction) frames.
        for (loss, length) in
            [(Loss::independent(0.2), 1.25), (Loss::in_bursts(0.2, 10.0).unwrap(), 10.0)]
        {
            let mut modem = Modem::new(Settings { loss, ..settings() }.into(), at_millis(FRAMES));
            let mut rng = fastrand::Rng::with_seed(1);
            let is_lost: Vec<_> =
                (0..FRAMES).map(|at| modem.enter(100, at_millis(at), &mut rng).is_none()).collect();
            let runs: Vec<_> = is_lost.chunk_by(|a, b| a == b).filter(|run| run[0]).collect();
            let lost = runs.iter().map(|run| run.len()).sum::<usize>() as f64;
            assert!((lost / FRAMES as f64 - 0.2).abs() < 0.01, "{lost} lost");
            assert!((lost / runs.len() as f64 / length - 1.0).abs() < 0.05, "{} runs", runs.len());
        }
    }

    #[test]
    fn frames_wait_out_an_outage() {
        let outages = vec![at_millis(10)..at_millis(200), at_millis(900)..at_millis(910)];
        let settings = Settings { outages, ..settings() };
        assert_eq!(settings.mean_capacity(at_millis(0)..at_millis(1000)).as_bps(), 6_400_000);
        assert_eq!(departures(settings, &[6, 11]), [Some(10), Some(205)]);
    }
}
