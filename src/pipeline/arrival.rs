//! Into a pipeline: each packet finds its class and its queue.

use super::{
    Origin, Pipeline, QueueBy,
    class::{Class, Queued},
};
use crate::{
    io::{BURST, Buffer, Burst},
    queue::FlowQueues,
    stats::DropReason,
    steer::Glimpse,
    units::Instant,
    wire::{
        flow::{Digest, Flow},
        ip::Ecn,
    },
};

/// What a packet's headers decide.
#[derive(Clone, Copy)]
struct Ticket {
    hash: u64,
    len: u16,
    class: u8,
    ecn: Ecn,
    glimpse: Glimpse,
}

impl Ticket {
    const BLANK: Self =
        Self { hash: 0, len: 0, class: 0, ecn: Ecn::NotEct, glimpse: Glimpse::BLANK };

    #[inline(always)]
    fn new(frame: &[u8], digest: Digest, class: u8) -> Self {
        let (len, ecn) =
            (u16::try_from(frame.len()).unwrap_or(u16::MAX), Ecn::of(digest.traffic_class));
        Self { hash: digest.hash, len, class, ecn, glimpse: Glimpse::new(digest) }
    }
    #[inline(always)]
    fn for_packet<B>(self, buffer: B, origin: Origin, since: Instant) -> Queued<B> {
        let Self { len, class, ecn, glimpse, .. } = self;
        Queued { buffer, since, origin, len, class, ecn, glimpse }
    }
}

impl<B: Buffer> Pipeline<B> {
    /// Queues all `frames`, and shows `observe` their flows' hashes. For each frame that finds
    /// its class full, the class drops one packet.
    #[inline(never)]
    pub fn enqueue(
        &mut self,
        frames: &mut Burst<B>,
        origin: Origin,
        now: Instant,
        mut observe: impl FnMut(u64),
    ) {
        // Each step runs over the whole burst, and fetches what the next one needs.
        let mut tickets = [Ticket::BLANK; BURST];
        for (frame, ticket) in frames.iter().zip(&mut tickets) {
            let flow_hash;
            (*ticket, flow_hash) = self
                .usual_ticket(frame.frame())
                .unwrap_or_else(|| self.ticket(frame.frame(), origin));
            observe(flow_hash);
        }
        self.admit_all(&tickets[..frames.len()], frames, origin, now);
    }

    #[inline(never)]
    fn admit_all(
        &mut self,
        tickets: &[Ticket],
        frames: &mut Burst<B>,
        origin: Origin,
        now: Instant,
    ) {
        let mut frames = frames.drain(..);
        for mut tickets in tickets.chunk_by(|a, b| a.class == b.class) {
            let (number, lane) = (tickets[0].class, self.join_lane(tickets[0].class, origin));
            let Class { queues, limit, .. } = &mut self.classes[usize::from(number)];
            let (room, before) = (limit.saturating_sub(queues.packets()), queues.bytes());
            let known = push_known(
                queues,
                lane,
                &tickets[..room.min(tickets.len())],
                &mut frames,
                origin,
                now,
            );
            self.tally.add(origin, (queues.bytes() - before) as u32);
            tickets = &tickets[known..];
            for (ticket, buffer) in tickets.iter().zip(&mut frames) {
                self.admit(ticket.for_packet(buffer, origin, now), lane, ticket.hash);
            }
            self.update_lane(number, lane);
        }
    }

    /// Queues a packet whose flow may be new, or whose class may be full.
    #[inline]
    fn admit(&mut self, queued: Queued<B>, lane: usize, hash: u64) {
        let (number, class) = (queued.class, &self.classes[usize::from(queued.class)]);
        let is_full = class.queues.packets() >= class.limit;
        if is_full && class.queue_by == QueueBy::None && !class.per_receiver {
            return self.count_overflow(number, queued.len);
        }
        self.place(queued, lane, hash);
        if is_full {
            self.make_room(number);
        }
    }

    /// Queues a packet that has waited in another pipeline, even beyond its class's limit.
    pub(super) fn adopt(&mut self, Queued { buffer, origin, since, .. }: Queued<B>) {
        let (ticket, _) = self.ticket(buffer.frame(), origin);
        let lane = self.join_lane(ticket.class, origin);
        self.place(ticket.for_packet(buffer, origin, since), lane, ticket.hash);
        self.update_lane(ticket.class, lane);
    }

    #[inline(always)]
    fn usual_ticket(&self, frame: &[u8]) -> Option<(Ticket, u64)> {
        let digest = self.hasher.usual_digest(frame, self.field_protocol)?;
        Some((Ticket::new(frame, digest, self.classifier.by_digest(digest)?), digest.hash))
    }

    /// The ticket of any frame, and its flow's hash.
    #[inline(never)]
    fn ticket(&self, frame: &[u8], origin: Origin) -> (Ticket, u64) {
        let flow = Flow::of_frame(frame, self.field_protocol);
        let (digest, class) = (self.hasher.digest(&flow), self.classifier.search(&flow, origin));
        let hash = match self.classes[usize::from(class)].queue_by {
            QueueBy::None | QueueBy::Flow => digest.hash,
            QueueBy::Source => self.hasher.address(flow.source, 0),
            QueueBy::Destination => self.hasher.address(flow.destination, 0),
        };
        (Ticket { hash, ..Ticket::new(frame, digest, class) }, digest.hash)
    }

    /// The lane of `class` for packets from `origin`, whose weight it brings up to date.
    #[inline(always)]
    fn join_lane(&mut self, class: u8, origin: Origin) -> usize {
        let class = &self.classes[usize::from(class)];
        let Some(weight) = self.tally.weight(origin).filter(|_| class.per_receiver) else {
            return 0;
        };
        self.scheduler.set_weight(class.first_lane + origin.lane(), weight * class.weight);
        origin.lane()
    }

    /// Tells the scheduler whether the lane has packets.
    #[inline]
    fn update_lane(&mut self, class: u8, lane: usize) {
        let Class { queues, first_lane, .. } = &self.classes[usize::from(class)];
        match queues.is_lane_empty(lane) {
            true => self.scheduler.deactivate(first_lane + lane),
            false => self.scheduler.activate(first_lane + lane),
        }
    }

    #[inline]
    fn place(&mut self, queued: Queued<B>, lane: usize, hash: u64) {
        let (class, now) = (&mut self.classes[usize::from(queued.class)], queued.since);
        let own =
            class.queues.find(lane, hash).filter(|&index| class.queues.is_of_lane(index, lane));
        let index = own.unwrap_or_else(|| {
            let flow = Flow::of_frame(queued.buffer.frame(), self.field_protocol);
            class.open_queue(lane, hash, flow, now)
        });
        self.tally.add(queued.origin, queued.len.into());
        class.queues.push(index, queued, now);
    }

    /// Among several queues, the one that filled the class pays (RFC 8290, section 4.1).
    #[inline(never)]
    fn make_room(&mut self, class: u8) {
        let queues = &mut self.classes[usize::from(class)].queues;
        let Some((victim, queue)) = queues.pop_longest() else { return };
        queue.dropped = queue.dropped.wrapping_add(1);
        let lane = queue.lane.into();
        self.update_lane(class, lane);
        self.tally.subtract(victim.origin, victim.len.into());
        self.count_overflow(class, victim.len);
    }

    fn count_overflow(&mut self, class: u8, len: u16) {
        let class = &mut self.classes[usize::from(class)];
        class.stats.dropped += 1;
        class.dropped_bytes += u64::from(len);
        self.drops.count(DropReason::QueueFull);
    }
}

/// Queues `frames` as long as their flows have queues, and returns how many.
#[inline(never)]
fn push_known<B>(
    queues: &mut FlowQueues<Queued<B>>,
    lane: usize,
    tickets: &[Ticket],
    frames: &mut impl Iterator<Item = B>,
    origin: Origin,
    now: Instant,
) -> usize {
    let mut indices = [usize::MAX; BURST];
    for (ticket, index) in tickets.iter().zip(&mut indices) {
        *index = queues.find(lane, ticket.hash).unwrap_or(usize::MAX);
    }
    for (count, (ticket, index)) in tickets.iter().zip(indices).enumerate() {
        match queues.is_of_lane(index, lane).then(|| frames.next()).flatten() {
            Some(buffer) => queues.push(index, ticket.for_packet(buffer, origin, now), now),
            None => return count,
        }
    }
    tickets.len()
}
