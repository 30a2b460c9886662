//! Out of a pipeline: the scheduler picks a lane, the lane a flow, and the marker has its say.

use super::{Pipeline, Tally, class::Class};
use crate::{
    io::{Buffer, Burst},
    mark::{Departure, Load, Marker, Unmarked, Verdict, WithMarker},
    queue::Budget,
    stats::{DelayHistogram, DropReason, Drops},
    steer::Steering,
    units::{Instant, Rate},
    wire::{
        ethernet,
        ip::{self, Ecn},
    },
};

impl<B: Buffer> Pipeline<B> {
    /// Adds the next frames to `burst`, marked if need be, while it has room and `budget` lasts.
    /// Returns their bytes.
    #[inline(never)]
    pub fn dequeue(&mut self, burst: &mut Burst<B>, budget: &mut Budget, now: Instant) -> u64 {
        let (sent_before, mut marks) = (self.sent_bytes, 0);
        while budget.is_open()
            && !burst.is_full()
            && let Some(scheduled) = self.scheduler.next()
        {
            let class = &mut self.classes[usize::from(self.class_of_lane[scheduled])];
            let (lane, marker) = (scheduled - class.first_lane, class.marker);
            let service = Service {
                // A lane without a rival needs no scheduling between its packets.
                until: if self.scheduler.has_rivals() { burst.len() + 1 } else { burst.capacity() },
                class: &mut *class,
                lane,
                burst,
                budget,
                steering: self.steering.as_deref_mut(),
                tally: &self.tally,
                rng: &mut self.rng,
                delay: &mut self.delay,
                drops: &mut self.drops,
                field_protocol: self.field_protocol,
                capacity: self.capacity,
                sent_by_all: self.sent_bytes,
                now,
            };
            let served = match marker.and_then(|index| self.markers[index].as_mut()) {
                Some(marker) => marker.run(service),
                None => service.run(&mut Unmarked),
            };
            let is_empty = class.queues.is_lane_empty(lane);
            self.scheduler.charge(scheduled, served.bytes, served.last_bytes, is_empty);
            self.sent_bytes += u64::from(served.bytes);
            marks |= served.marks;
        }
        // Marks fall at random, so a branch for each packet would often be mispredicted.
        while let Some(frame) = burst.get_mut(marks.trailing_zeros() as usize) {
            ip::set_ecn(ethernet::payload_mut(frame.frame_mut()), Ecn::Ce);
            marks &= marks - 1;
        }
        self.sent_bytes - sent_before
    }
}

/// One lane's spell of sending.
struct Service<'a, B> {
    class: &'a mut Class<B>,
    lane: usize,
    burst: &'a mut Burst<B>,
    /// The length of the burst at which the spell ends.
    until: usize,
    budget: &'a mut Budget,
    steering: Option<&'a mut Steering>,
    tally: &'a Tally,
    rng: &'a mut fastrand::Rng,
    delay: &'a mut DelayHistogram,
    drops: &'a mut Drops,
    field_protocol: Option<u8>,
    capacity: Rate,
    sent_by_all: u64,
    now: Instant,
}

#[derive(Default)]
struct Served {
    /// Of all packets that were sent, and of the last.
    bytes: u32,
    last_bytes: u32,
    /// A bit for each place in the burst whose packet must get CE.
    marks: u64,
}

impl<B: Buffer> WithMarker for Service<'_, B> {
    type Output = Served;

    #[inline(never)]
    fn run(mut self, marker: &mut impl Marker) -> Served {
        let Self { class, burst, now, capacity, .. } = self;
        let (mut served, mut budget, first) = (Served::default(), *self.budget, burst.len());
        let arrived = class.stats.bytes + class.dropped_bytes + class.queues.bytes();
        let mut turn = None;
        while burst.len() < self.until
            && budget.is_open()
            && let Some(index) = turn.or_else(|| class.queues.turn(self.lane))
            && let backlog = class.queues.bytes()
            && let Some((mut packet, queue)) = class.queues.pop(index)
        {
            let (len, sojourn) = (u32::from(packet.len), now - packet.since);
            self.tally.subtract(packet.origin, len);

            // What a steered flow has queued is on its way down, and a drop would only slow its recovery.
            let is_steered = self.steering.as_mut().is_some_and(|steering| {
                steering.on_departure(packet.buffer.frame(), packet.since, capacity, now)
            });
            let verdict = match is_steered {
                true => Verdict::Pass,
                false => marker.on_departure(Departure {
                    now,
                    sojourn,
                    backlog: backlog - u64::from(len),
                    flow_backlog: queue.bytes,
                    flow: &mut class.flow_states[index],
                    rng: self.rng,
                    ecn: packet.ecn,
                    frame: packet.buffer.frame_mut(),
                    field_protocol: self.field_protocol,
                    is_coupled: class.is_coupled,
                    load: Load {
                        capacity,
                        share: class.share,
                        arrived,
                        sent: class.stats.bytes + u64::from(served.bytes),
                        sent_by_all: self.sent_by_all + u64::from(served.bytes),
                    },
                }),
            };
            let is_marked = verdict == Verdict::Mark;
            if verdict == Verdict::Drop || (packet.ecn == Ecn::NotEct && is_marked) {
                queue.dropped = queue.dropped.wrapping_add(1);
                class.stats.dropped += 1;
                class.dropped_bytes += u64::from(len);
                self.drops.count(DropReason::Aqm);
            } else {
                queue.charge(len, is_marked, sojourn);
                budget.charge(len);
                (served.bytes, served.last_bytes) = (served.bytes + len, len);
                served.marks |= u64::from(is_marked) << burst.len();
                self.delay.record(sojourn);
                burst.push(packet.buffer);
            }
            turn = queue.has_turn().then_some(index);
        }
        class.stats.packets += (burst.len() - first) as u64;
        class.stats.bytes += u64::from(served.bytes);
        class.stats.ce_marked += u64::from(served.marks.count_ones());
        *self.budget = budget;
        served
    }
}
