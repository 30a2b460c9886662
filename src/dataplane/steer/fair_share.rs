//! What part of a link a flow gets if it wants all that it can have.
//!
//! Under fair queueing that is what the largest flow got. Flows that want less count only with
//! what they took, and the part does not change with the link's capacity. Where flows have
//! weights, their bytes are divided by those, and the part is that of a flow of weight 1.

use crate::{
    base::units::{Duration, Instant, Rate},
    wire::ethernet::FULL_FRAME,
};

/// Flows are counted in this many cells, by their hash.
const CELLS: usize = 2048;
/// An epoch lasts this long and has this many frames, at least.
const EPOCH: Duration = Duration::from_millis(60);
const EPOCH_FRAMES: u32 = 32;
/// What was measured longer ago than this says nothing of the present flows. A slow link
/// gets the time for two epochs' frames, up to the second of these.
const STALE_AFTER: Duration = Duration::from_secs(1);
const SLOW_STALE_AFTER: Duration = Duration::from_secs(4);

/// The bytes of the flows that hash here, in the last epoch in which there were any.
#[derive(Clone, Copy, Default)]
struct Cell {
    epoch: u32,
    bytes: u32,
}

pub(crate) struct FairShare {
    /// Their memory is left untouched until the first frame.
    cells: Vec<Cell>,
    epoch: u32,
    began: Instant,
    advanced: Instant,
    frames: u32,
    bytes: u64,
    largest: u32,
    share: f64,
    /// Set where the queue is in a hidden link.
    round_trip: Option<Duration>,
    stale_after: Duration,
    /// By how much the weights have grown in this epoch, which counts in those of its start.
    growth: f32,
}

impl FairShare {
    pub fn new() -> Self {
        Self {
            cells: Vec::with_capacity(CELLS),
            epoch: 0,
            began: Instant::START,
            advanced: Instant::START,
            frames: 0,
            bytes: 0,
            largest: 0,
            share: 1.0,
            round_trip: None,
            stale_after: STALE_AFTER,
            growth: 1.0,
        }
    }

    /// Ends the epoch if that is due, which it never is between two packets that leave together. Call
    /// it after [`Self::set_link`], and before [`Self::record`].
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        let age = now - self.began;
        let is_complete =
            age >= EPOCH.max(self.round_trip.unwrap_or_default()) && self.frames >= EPOCH_FRAMES;
        if std::mem::replace(&mut self.advanced, now) != now
            && (is_complete || age > self.stale_after)
        {
            let growth = f64::from(std::mem::replace(&mut self.growth, 1.0));
            let is_fresh = age <= self.stale_after;
            self.share =
                if is_fresh { self.greedy_bytes() / self.bytes as f64 / growth } else { 1.0 };
            (self.epoch, self.began) = (self.epoch.wrapping_add(1), now);
            (self.frames, self.bytes, self.largest) = (0, 0, 0);
        }
    }

    #[inline(always)]
    pub fn record(&mut self, flow_hash: u64, bytes: u32, weight: f32) {
        let Cell { epoch, bytes: count } = &mut self.cells[flow_hash as usize % CELLS];
        let earlier = if std::mem::replace(epoch, self.epoch) == self.epoch { *count } else { 0 };
        // Flows with a small weight have few frames in an epoch, and the largest of them is on
        // average half a frame ahead by luck. A mean does not suffer from that.
        let is_first = earlier == 0 && self.round_trip.is_none();
        let weight = if is_first { weight.max((2.0 * weight).min(1.0)) } else { weight };
        *count = earlier.saturating_add((bytes as f32 * self.growth / weight) as u32);
        self.largest = self.largest.max(*count);
        self.frames += 1;
        self.bytes += u64::from(bytes);
    }

    /// A `round_trip` tells that no scheduler evens the flows out, because their queue is in a
    /// hidden link. Each flow then sends its window in a burst.
    #[inline]
    pub fn set_link(&mut self, capacity: Rate, round_trip: Option<Duration>) {
        self.cells.resize(CELLS, Cell::default());
        let epochs = capacity.time_for(2 * u64::from(EPOCH_FRAMES) * FULL_FRAME);
        self.stale_after =
            epochs.clamp(STALE_AFTER, SLOW_STALE_AFTER) + round_trip.unwrap_or_default();
        self.round_trip = round_trip;
    }

    /// Keeps the flows' shares as they are while their weights grow by `factor`.
    pub fn rescale(&mut self, factor: f32) {
        self.growth *= factor;
        self.share /= f64::from(factor);
    }

    /// What a greedy flow sent in this epoch. Without a scheduler the largest was just lucky, so
    /// this is then the mean of those that came near it.
    #[cold]
    fn greedy_bytes(&self) -> f64 {
        if self.round_trip.is_none() {
            return self.largest.into();
        }
        let is_greedy = |cell: &&Cell| cell.epoch == self.epoch && cell.bytes > self.largest / 3;
        let greedy = self.cells.iter().filter(is_greedy);
        let (count, sum) = greedy
            .fold((0.0, 0.0), |(count, sum), cell| (count + 1.0, sum + f64::from(cell.bytes)));
        sum / f64::max(count, 1.0)
    }

    /// It is above 1 if all flows have small weights.
    #[inline]
    pub fn get(&self, now: Instant) -> f64 {
        if now - self.began > self.stale_after { 1.0 } else { self.share }
    }
}
