//! Enqueueing: each packet is classified, and joins the queue of its flow within its class.

use super::{
    Origin, Pipeline, QueueBy,
    class::{Class, Queued},
    meta::PacketMeta,
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst},
        stats::DropReason,
        units::Instant,
    },
    dataplane::queue::{Backlog, FlowQueues, NewFlowLimit},
    wire::flow::Flow,
};

/// The result of classifying a packet.
#[derive(Clone, Copy, Default)]
pub(super) struct Classified {
    /// Selects the packet's queue. It is the hash of its flow or of one address, as the class's
    /// `queue_by` says.
    pub hash: u64,
    pub meta: PacketMeta,
}

impl<B: Buffer> Pipeline<B> {
    /// Queues all `frames`, and calls `observe` with the hash of each one's flow. For each frame
    /// that finds its class full, the class drops one packet.
    #[inline(never)]
    pub fn enqueue(
        &mut self,
        frames: &mut Burst<B>,
        origin: Origin,
        now: Instant,
        observe: impl FnMut(u64),
    ) {
        self.weigh_hosts(now);
        let mut classified = [Classified::default(); BURST];
        self.classify_all(frames, origin, &mut classified, observe);
        self.admit_all(&classified[..frames.len()], frames, now);
    }

    /// Reads up to a burst of `frames`. The later steps go by the results alone.
    #[inline(never)]
    pub(super) fn classify_all(
        &self,
        frames: &[B],
        origin: Origin,
        classified: &mut [Classified; BURST],
        mut observe: impl FnMut(u64),
    ) {
        for (frame, packet) in frames.iter().map(Buffer::frame).zip(classified) {
            *packet = self.classify(frame, origin, &mut observe);
        }
    }

    #[inline(always)]
    fn classify(&self, frame: &[u8], origin: Origin, observe: &mut impl FnMut(u64)) -> Classified {
        let by_table = self.hasher.fast_digest(
            frame,
            self.field_protocol,
            #[inline(always)]
            |digest| {
                let class = self.classifier.by_digest(digest)?;
                let meta = PacketMeta::new(frame.len(), digest, class, origin);
                Some(Classified { hash: digest.hash, meta })
            },
        );
        match by_table {
            Some(packet) => {
                observe(packet.hash);
                packet
            }
            None => self.classify_by_rules(frame, origin, observe),
        }
    }

    /// The general path, for frames that a table lookup cannot decide.
    #[cold]
    fn classify_by_rules(
        &self,
        frame: &[u8],
        origin: Origin,
        observe: &mut dyn FnMut(u64),
    ) -> Classified {
        let flow = Flow::of_frame(frame, self.field_protocol);
        let (digest, class) = (self.hasher.digest(&flow), self.classifier.search(&flow, origin));
        let hash = match self.classes[usize::from(class)].queue_by {
            QueueBy::None | QueueBy::Flow => digest.hash,
            QueueBy::Source => self.hasher.address(flow.source, 0),
            QueueBy::Destination => self.hasher.address(flow.destination, 0),
        };
        observe(digest.hash);
        Classified { hash, meta: PacketMeta::new(frame.len(), digest, class, origin) }
    }

    /// Queues each run of one class's packets: in bulk while their flows have queues and the class
    /// has room, and then one at a time.
    #[inline(never)]
    fn admit_all(&mut self, classified: &[Classified], frames: &mut Burst<B>, now: Instant) {
        let mut frames = frames.drain(..);
        for classified in classified.chunk_by(|a, b| a.meta.class() == b.meta.class()) {
            let meta = classified[0].meta;
            let lane = self.lane_of(meta);
            let Class { queues, limit, .. } = &mut self.classes[meta.class()];
            let (room, before) = (limit.saturating_sub(queues.packets()), queues.bytes());
            let known = push_known(
                queues,
                lane,
                &classified[..room.min(classified.len())],
                &mut frames,
                now,
            );
            self.loop_backlogs.add(meta.origin(), (queues.bytes() - before) as u32);
            for (&Classified { hash, meta }, buffer) in classified[known..].iter().zip(&mut frames)
            {
                self.admit(Queued { buffer, since: now, meta }, lane, hash);
            }
            self.update_lane(meta.class(), lane);
        }
    }

    /// Queues a packet whose flow may be new, or whose class may be full.
    #[inline]
    fn admit(&mut self, queued: Queued<B>, lane: usize, hash: u64) {
        let (meta, class) = (queued.meta, &self.classes[queued.meta.class()]);
        let is_full = class.queues.packets() >= class.limit;
        if is_full && class.queue_by == QueueBy::None && !class.per_receiver {
            return self.count_overflow(meta);
        }
        self.push(queued, lane, hash, NewFlowLimit::Enforced);
        if is_full {
            self.make_room(meta.class());
        }
    }

    /// Queues a packet that a reload moves here from the old pipeline, even if its class is full.
    pub(super) fn requeue(&mut self, queued: Queued<B>) {
        let Classified { hash, meta } =
            self.classify(queued.buffer.frame(), queued.meta.origin(), &mut |_| ());
        let lane = self.lane_of(meta);
        self.push(Queued { meta, ..queued }, lane, hash, NewFlowLimit::Waived);
        self.update_lane(meta.class(), lane);
    }

    /// The lane of a packet within its class, which this prepares for it. A loop's weight can change
    /// at any time, so this also passes the present one to the scheduler.
    #[inline(always)]
    pub(super) fn lane_of(&mut self, meta: PacketMeta) -> usize {
        let (class, origin) = (&mut self.classes[meta.class()], meta.origin());
        class.prepare();
        let Some(weight) = self.loop_backlogs.weight(origin).filter(|_| class.per_receiver) else {
            return 0;
        };
        self.scheduler.set_weight(class.first_lane + origin.lane(), weight * class.weight);
        origin.lane()
    }

    /// Tells the scheduler whether the lane has packets.
    #[inline]
    fn update_lane(&mut self, class: usize, lane: usize) {
        let Class { queues, first_lane, .. } = &self.classes[class];
        match queues.backlog(lane) {
            Backlog::Empty => self.scheduler.deactivate(first_lane + lane),
            Backlog::Waiting => self.scheduler.activate(first_lane + lane),
        }
    }

    /// Appends a packet to its flow's queue, which is assigned first if the flow has none.
    #[inline]
    fn push(&mut self, queued: Queued<B>, lane: usize, hash: u64, new_flow_limit: NewFlowLimit) {
        let Queued { ref buffer, since, meta } = queued;
        let index = self.queue_of(buffer, meta, lane, hash, new_flow_limit, since);
        self.loop_backlogs.add(meta.origin(), meta.len());
        self.classes[meta.class()].queues.push_all(lane, [(index, queued)], since);
    }

    /// The index of the queue for the packet in `buffer`. That is its lane's shared one if its flow
    /// has none and can get none.
    #[inline]
    pub(super) fn queue_of(
        &mut self,
        buffer: &B,
        meta: PacketMeta,
        lane: usize,
        hash: u64,
        new_flow_limit: NewFlowLimit,
        now: Instant,
    ) -> usize {
        let class = &mut self.classes[meta.class()];
        let own =
            class.queues.find(lane, hash).filter(|&index| class.queues.is_of_lane(index, lane));
        let index = own.or_else(|| {
            let index = class.queues.assign(lane, hash, new_flow_limit, now)?;
            class.assign_flow(index, Flow::of_frame(buffer.frame(), self.field_protocol));
            Some(index)
        });
        index.unwrap_or(lane)
    }

    /// Drops the oldest packet of the longest queue, so that the flow that filled the class bears
    /// the loss (RFC 8290, section 4.1).
    #[inline(never)]
    fn make_room(&mut self, class: usize) {
        let Some((Queued { meta, .. }, queue)) = self.classes[class].queues.pop_longest() else {
            return;
        };
        queue.dropped = queue.dropped.wrapping_add(1);
        let lane = queue.lane.into();
        self.update_lane(class, lane);
        self.loop_backlogs.subtract(meta.origin(), meta.len());
        self.count_overflow(meta);
    }

    fn count_overflow(&mut self, meta: PacketMeta) {
        let class = &mut self.classes[meta.class()];
        class.stats.dropped += 1;
        class.dropped_bytes += u64::from(meta.len());
        self.drops.count(DropReason::QueueFull);
    }
}

/// Queues `frames` up to the first whose flow has no queue yet, and returns how many it queued.
#[inline(never)]
fn push_known<B>(
    queues: &mut FlowQueues<Queued<B>>,
    lane: usize,
    classified: &[Classified],
    frames: &mut impl Iterator<Item = B>,
    now: Instant,
) -> usize {
    // All queues are found first, so that their cache misses overlap.
    let mut indices = [usize::MAX; BURST];
    for (packet, index) in classified.iter().zip(&mut indices) {
        *index = queues.find(lane, packet.hash).unwrap_or(usize::MAX);
        queues.prefetch(*index);
    }
    let known = indices.iter().take_while(|&&index| queues.is_of_lane(index, lane)).count();
    let packets = classified[..known].iter().zip(frames).map(|(packet, buffer)| Queued {
        buffer,
        since: now,
        meta: packet.meta,
    });
    queues.push_all(lane, indices.iter().copied().zip(packets), now);
    known
}
