//! Into a pipeline: each packet finds its class and its queue.

use super::{
    Origin, Pipeline, QueueBy,
    class::{Class, Queued},
};
use crate::{
    io::{BURST, Buffer, Burst},
    stats::DropReason,
    units::Instant,
    wire::{flow::Flow, ip::Ecn},
};

/// What a packet's headers decide.
#[derive(Clone, Copy)]
struct Ticket {
    hash: u64,
    len: u16,
    class: u8,
    ecn: Ecn,
}

impl<B: Buffer> Pipeline<B> {
    /// Queues all `frames`, and shows `observe` their flows. For each that finds its class full,
    /// the class drops one packet.
    #[inline]
    pub fn enqueue(
        &mut self,
        frames: &mut Burst<B>,
        origin: Origin,
        now: Instant,
        mut observe: impl FnMut(&Flow),
    ) {
        // Headers first, so that the queues' cache misses do not wait for them one by one.
        let mut tickets = [Ticket { hash: 0, len: 0, class: 0, ecn: Ecn::NotEct }; BURST];
        for (frame, ticket) in frames.iter().zip(&mut tickets) {
            *ticket = self.ticket(frame.frame(), origin, &mut observe);
        }
        self.admit_all(frames, &tickets, origin, now);
    }

    #[inline(never)]
    fn admit_all(
        &mut self,
        frames: &mut Burst<B>,
        tickets: &[Ticket],
        origin: Origin,
        now: Instant,
    ) {
        for (buffer, &ticket) in frames.drain(..).zip(tickets) {
            let class = &mut self.classes[usize::from(ticket.class)];
            let is_full = class.queues.packets() >= class.limit;
            if is_full && class.queue_by == QueueBy::None && !class.per_receiver {
                self.count_overflow(ticket.class, ticket.len);
                continue;
            }
            let Ticket { len, ecn, .. } = ticket;
            self.place(Queued { buffer, since: now, origin, len, ecn }, ticket);
            if is_full {
                self.make_room(ticket.class);
            }
        }
    }

    /// Queues a packet that has waited in another pipeline, even beyond its class's limit.
    pub(super) fn adopt(&mut self, queued: Queued<B>) {
        let ticket = self.ticket(queued.buffer.frame(), queued.origin, &mut |_| ());
        self.place(queued, ticket);
    }

    #[inline(always)]
    fn ticket(&self, frame: &[u8], origin: Origin, observe: &mut impl FnMut(&Flow)) -> Ticket {
        let len = u16::try_from(frame.len()).unwrap_or(u16::MAX);
        Flow::read(
            frame,
            self.field_protocol,
            #[inline(always)]
            |flow| {
                observe(flow);
                let class = self.classifier.class(flow, origin);
                let hash = match self.classes[usize::from(class)].queue_by {
                    QueueBy::None => 0,
                    QueueBy::Flow => self.hasher.flow(flow),
                    QueueBy::Source => self.hasher.address(flow.source, 0),
                    QueueBy::Destination => self.hasher.address(flow.destination, 0),
                };
                Ticket { hash, len, class, ecn: Ecn::of(flow.traffic_class) }
            },
        )
    }

    #[inline(always)]
    fn place(&mut self, queued: Queued<B>, Ticket { hash, class, .. }: Ticket) {
        let class = &mut self.classes[usize::from(class)];
        let (mut lane, now) = (0, queued.since);
        if let Some(weight) = self.tally.weight(queued.origin) {
            self.tally.add(queued.origin, queued.len.into());
            if class.per_receiver {
                lane = queued.origin.lane();
                self.scheduler.set_weight(class.first_lane + lane, weight * class.weight);
            }
        }
        if class.queues.is_lane_empty(lane) {
            self.scheduler.activate(class.first_lane + lane);
        }
        let index = class.queues.find(lane, hash).unwrap_or_else(|| {
            let flow = Flow::behind_field(queued.buffer.frame(), self.field_protocol);
            class.open_queue(lane, hash, flow, now)
        });
        class.queues.push(index, queued, now);
    }

    /// Among several queues, the one that filled the class pays (RFC 8290, section 4.1).
    #[inline(never)]
    fn make_room(&mut self, class: u8) {
        let Class { queues, first_lane, .. } = &mut self.classes[usize::from(class)];
        let Some((victim, queue)) = queues.pop(queues.longest()) else { return };
        queue.dropped = queue.dropped.wrapping_add(1);
        let lane = queue.lane.into();
        if queues.is_lane_empty(lane) {
            self.scheduler.deactivate(*first_lane + lane);
        }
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
