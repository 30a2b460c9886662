//! One port's way out: its pipeline, its shaper, its emulated link, and the device.

use std::collections::VecDeque;

use crate::{
    base::{
        io::{BURST, Buffer, Burst, Io},
        stats::{DropReason, Drops, PortStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        pipeline::{Origin, Passed, Pipeline},
        queue::{Backlog, Budget, Emulator},
    },
    router::ingress::{IngressStage, Queue},
};

/// The frames that can wait for the device on a port without a pipeline.
pub(in crate::router) const TX_BUFFER_LIMIT: usize = 512;
/// The frames of ARP, NDP and feedback that can wait ahead of a pipeline.
pub(in crate::router) const URGENT_LIMIT: usize = 256;
/// How soon a full device or inbox is tried again.
pub(in crate::router) const RETRY: Duration = Duration::from_micros(20);
/// A device that accepts nothing for this long loses the frames that wait for it.
const STALL_LIMIT: Duration = Duration::from_millis(500);

/// One worker's side of a port. It is aligned so that no two workers write to one cache line.
#[repr(align(128))]
pub(in crate::router) struct Port<B> {
    pub counters: PortStats,
    /// Frames that are ready for the device.
    tx_buffer: Vec<B>,
    tx_buffer_bytes: u64,
    /// Whether the device has refused some of those.
    is_pushed_back: bool,
    /// Since when the device has refused all that it was offered; never, if it has not.
    stalled_since: Instant,
    egress: Option<Box<Egress<B>>>,
}

/// The queueing of a port, on the worker that owns it.
pub(in crate::router) struct Egress<B> {
    pub queue: Queue<B>,
    pub ingress: Option<Box<IngressStage<B>>>,
    urgent: VecDeque<B>,
    emulator: Option<Emulator<B>>,
    /// The frames that have come since the last poll.
    arrivals: usize,
    /// The most frames that leave the pipeline at once. What the device refuses of a burst waits
    /// outside the pipeline, so this is halved after a refusal, and otherwise doubled.
    burst_len: usize,
    /// Frames cut through only to a device, and not to a trunk or an emulated link.
    pub may_cut_through: bool,
}

/// A burst that has left a port's queue.
struct Released {
    bytes: u64,
    /// When the next one can leave.
    due: Instant,
}

impl<B: Buffer> Egress<B> {
    pub fn new(
        queue: Queue<B>,
        ingress: Option<IngressStage<B>>,
        emulator: Option<Emulator<B>>,
        has_device: bool,
    ) -> Self {
        Self {
            may_cut_through: has_device && emulator.is_none(),
            queue,
            ingress: ingress.map(Box::new),
            urgent: VecDeque::with_capacity(URGENT_LIMIT),
            emulator,
            arrivals: 0,
            burst_len: BURST,
        }
    }

    /// What the shaper lets go at `now`.
    #[inline]
    fn budget(&mut self, now: Instant) -> Budget {
        if let Some(stage) = &mut self.ingress {
            stage.refresh(&mut self.queue, now);
        }
        let Queue { pipeline, shaper } = &mut self.queue;
        shaper.advance(now);
        let capacity = shaper.own_capacity(|| pipeline.busy_queues());
        pipeline.set_capacity(capacity);
        shaper.budget()
    }

    /// Fills the empty `burst` with what is due, beside the `passed` frames that have cut through.
    #[inline]
    fn release(
        &mut self,
        burst: &mut Burst<B>,
        passed: usize,
        drops: &mut Drops,
        now: Instant,
    ) -> Released {
        let (mut budget, mut released) = (self.budget(now), 0);
        while budget.is_open()
            && !burst.is_full()
            && let Some(frame) = self.urgent.pop_front()
        {
            budget.charge(frame.frame().len() as u32);
            released += frame.frame().len() as u64;
            burst.push(frame);
        }
        if !self.queue.pipeline.is_empty() {
            let len = self.burst_len.saturating_sub(passed);
            released += self.queue.pipeline.dequeue_up_to(len, burst, &mut budget, now);
        }
        self.queue.shaper.settle(budget);
        if let Some(stage) = self.ingress.as_mut().filter(|_| !burst.is_empty()) {
            stage.on_sent(burst, now);
        }
        let is_waiting = !self.queue.pipeline.is_empty() || !self.urgent.is_empty();
        let due = self.queue.shaper.end_burst(Backlog::waiting_if(is_waiting));

        let Some(emulator) = &mut self.emulator else { return Released { bytes: released, due } };
        for frame in burst.drain(..) {
            emulator.push(frame, now).unwrap_or_else(|reason| drops.count(reason));
        }
        burst.extend(std::iter::from_fn(|| emulator.pop(now)).take(BURST));
        Released { bytes: bytes(burst), due: due.min(emulator.deadline()) }
    }
}

impl<B: Buffer> Port<B> {
    pub fn new(egress: Option<Egress<B>>) -> Self {
        Self {
            counters: PortStats::default(),
            tx_buffer: Vec::with_capacity(TX_BUFFER_LIMIT),
            tx_buffer_bytes: 0,
            is_pushed_back: false,
            stalled_since: Instant::NEVER,
            egress: egress.map(Box::new),
        }
    }

    pub fn egress(&mut self) -> Option<&mut Egress<B>> {
        self.egress.as_deref_mut()
    }

    pub fn ingress(&mut self) -> Option<&mut IngressStage<B>> {
        self.egress()?.ingress.as_deref_mut()
    }

    pub fn ingress_pipeline(&self) -> Option<&Pipeline<B>> {
        self.egress.as_ref()?.ingress.as_ref()?.pipeline()
    }

    pub fn pipeline(&self) -> Option<&Pipeline<B>> {
        self.egress.as_ref().map(|egress| &egress.queue.pipeline)
    }

    /// Takes a frame for a port that has no pipeline.
    #[inline(always)]
    pub fn push_direct(&mut self, frame: B) {
        if self.tx_buffer.len() < self.tx_buffer.capacity() {
            self.tx_buffer_bytes += frame.frame().len() as u64;
            self.tx_buffer.push(frame);
        } else {
            self.counters.drops.count(DropReason::TxFull);
        }
    }

    /// Takes the first `count` of `frames`, which have `bytes` in all, for a port that has no
    /// pipeline. Returns false, and takes none, if they do not all fit.
    #[inline]
    pub fn push_all_direct(&mut self, frames: &mut Vec<B>, count: usize, bytes: usize) -> bool {
        if self.tx_buffer.len() + count > TX_BUFFER_LIMIT {
            return false;
        }
        if count == frames.len() {
            self.tx_buffer.append(frames);
        } else {
            self.tx_buffer.extend(frames.drain(..count));
        }
        self.tx_buffer_bytes += bytes as u64;
        true
    }

    /// Lets frames at the front of `frames` cut through the pipeline, if nothing waits and the link has
    /// credit. The caller must then hand them to [`Self::take_passed`].
    #[inline]
    pub(super) fn cut_through(&mut self, frames: &mut [B], origin: Origin, now: Instant) -> Passed {
        let Some(egress) = self.egress.as_deref_mut().filter(|egress| {
            egress.may_cut_through
                && egress.queue.pipeline.is_empty()
                && egress.urgent.is_empty()
                && !self.is_pushed_back
        }) else {
            return Passed::default();
        };
        let len = egress.burst_len.saturating_sub(self.tx_buffer.len()).min(frames.len());
        let mut budget = egress.budget(now);
        let passed =
            egress.queue.pipeline.cut_through(&mut frames[..len], origin, &mut budget, now, |_| ());
        egress.queue.shaper.settle(budget);
        passed
    }

    #[inline]
    pub(super) fn take_passed(
        &mut self,
        frames: impl Iterator<Item = B>,
        passed: Passed,
        now: Instant,
    ) {
        let first = self.tx_buffer.len();
        passed.keep(frames, &mut self.tx_buffer);
        self.tx_buffer_bytes += passed.bytes;
        if let Some(egress) = &mut self.egress {
            egress.arrivals += passed.count;
            if let Some(stage) = &mut egress.ingress {
                stage.on_sent(&mut self.tx_buffer[first..], now);
            }
        }
    }

    /// Takes all `frames`, through the pipeline if there is one.
    #[inline(never)]
    pub(super) fn push(&mut self, frames: &mut Burst<B>, origin: Origin, now: Instant) {
        let passed = self.cut_through(frames, origin, now);
        if passed.count > 0 {
            self.take_passed(frames.drain(..passed.count), passed, now);
        }
        match self.egress() {
            _ if frames.is_empty() => {}
            Some(egress) => {
                egress.arrivals += frames.len();
                egress.queue.pipeline.enqueue(frames, origin, now, |_| ());
            }
            None => frames.drain(..).for_each(|frame| self.push_direct(frame)),
        }
    }

    /// Takes a frame that must not wait behind the traffic which depends on it.
    pub(super) fn push_urgent(&mut self, frame: B) {
        match self.egress() {
            Some(egress) if egress.urgent.len() < URGENT_LIMIT => egress.urgent.push_back(frame),
            Some(_) => self.counters.drops.count(DropReason::QueueFull),
            None => self.push_direct(frame),
        }
    }

    /// The number of frames that the pipeline has taken since the last call.
    #[inline(always)]
    pub(super) fn take_arrivals(&mut self) -> usize {
        self.egress().map_or(0, |egress| std::mem::take(&mut egress.arrivals))
    }

    pub fn has_room_for_burst(&self) -> bool {
        self.tx_buffer.len() + BURST <= TX_BUFFER_LIMIT
    }

    /// Fills the empty `burst` from the pipeline of a port that has no device of its own.
    /// Returns when there will be more.
    #[inline]
    pub(super) fn release(&mut self, burst: &mut Burst<B>, now: Instant) -> Option<Instant> {
        Some(self.egress.as_mut()?.release(burst, 0, &mut self.counters.drops, now).due)
    }

    /// Offers the device what is due, and returns when to come back.
    #[inline]
    pub(super) fn run(
        &mut self,
        index: usize,
        io: &mut impl Io<Buffer = B>,
        now: Instant,
    ) -> Instant {
        // While the device is full, packets stay in the pipeline, where its markers see them.
        let is_new_burst = !self.is_pushed_back;
        let due = match &mut self.egress {
            Some(egress) if is_new_burst => {
                let mut burst = Burst::new();
                let Released { bytes, due } =
                    egress.release(&mut burst, self.tx_buffer.len(), &mut self.counters.drops, now);
                self.tx_buffer.extend(burst.drain(..));
                self.tx_buffer_bytes += bytes;
                due
            }
            Some(_) => now,
            None => Instant::NEVER,
        };
        if self.tx_buffer.is_empty() {
            return due;
        }
        let offered = self.tx_buffer.len();
        io.transmit(index, &mut self.tx_buffer);
        if let Some(egress) = self.egress.as_mut().filter(|_| is_new_burst) {
            egress.burst_len = match self.tx_buffer.is_empty() {
                true => egress.burst_len.max(2 * offered).min(BURST),
                false => offered.div_ceil(2),
            };
        }
        let refused_bytes = bytes(&self.tx_buffer);
        self.counters.tx_packets += (offered - self.tx_buffer.len()) as u64;
        self.counters.tx_bytes +=
            std::mem::replace(&mut self.tx_buffer_bytes, refused_bytes) - refused_bytes;

        self.stalled_since = if self.tx_buffer.len() < offered {
            Instant::NEVER
        } else {
            self.stalled_since.min(now)
        };
        if now - self.stalled_since >= STALL_LIMIT {
            self.counters.drops.add(DropReason::TxStalled, self.tx_buffer.drain(..).count());
            self.tx_buffer_bytes = 0;
        }
        self.is_pushed_back = !self.tx_buffer.is_empty();
        if self.is_pushed_back { now + RETRY } else { due }
    }

    pub fn queued(&self) -> usize {
        self.tx_buffer.len()
            + self.egress.as_ref().map_or(0, |egress| {
                let in_emulator = egress.emulator.as_ref().map_or(0, Emulator::packets);
                egress.queue.pipeline.packets()
                    + egress.urgent.len()
                    + in_emulator
                    + egress.ingress.as_ref().map_or(0, |stage| stage.queued())
            })
    }

    pub fn stats(&self) -> PortStats {
        let mut stats = self.counters.clone();
        if let Some(egress) = &self.egress {
            stats.drops.merge(egress.queue.pipeline.drops());
            stats.rate_bps = egress.queue.shaper.capacity().limit().map(Rate::as_bps);
            stats.ce_marked = stats.queue.insert(egress.queue.pipeline.stats()).ce_marked();
            egress.ingress.iter().for_each(|stage| stage.add_stats(&mut stats));
        }
        stats
    }
}

#[inline]
fn bytes(frames: &[impl Buffer]) -> u64 {
    frames.iter().map(|frame| frame.frame().len() as u64).sum()
}
