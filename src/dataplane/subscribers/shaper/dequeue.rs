//! Dequeueing. As in a pipeline, a whole burst is picked without reading its frames, and only then
//! do the steering and CoDel see them.

use arrayvec::ArrayVec;
use prefetch_index::prefetch_index;

use super::{Queued, Released, Shaper};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::DropReason,
        units::{Duration, Instant},
    },
    dataplane::{
        mark::{Departure, FlowState, Load, Marker, Verdict},
        pipeline::THIN_AFTER,
        queue::QueueItem,
        steer::Restraint,
        subscribers::{classes::Class, flows::Taken, meter::Meter},
    },
    wire::{
        ethernet::{self, FULL_FRAME},
        ip::{self, Ecn},
        tcp_acks::{self, MAX_PLAIN_ACK},
    },
};

/// CoDel's target is never lower, so it need not see a flow whose packets wait less.
const CODEL_TARGET: Duration = Duration::from_millis(5);
/// The state of a ready circuit is fetched in steps, each this many circuits ahead of the next. The
/// steps are the circuit, its flow, and so many of that flow's packets.
const PREFETCH_STRIDE: usize = 3;
const PREFETCHED_PACKETS: usize = 4;

struct Pick<B> {
    taken: Taken<Queued<B>>,
    slot: u32,
    /// For TCP, the part of the circuit that its flow is due.
    share: f32,
    restraint: Restraint,
}

type Picks<B> = ArrayVec<Pick<B>, BURST>;

impl<B: Buffer> Shaper<B> {
    /// Fills the empty `burst` with packets that are due. Those that are dropped instead are
    /// reported to `on_drop`, each with the port from which it came.
    #[inline(never)]
    pub fn dequeue(
        &mut self,
        burst: &mut ArrayVec<Released<B>, BURST>,
        on_drop: &mut dyn FnMut(u16, DropReason),
        now: Instant,
    ) {
        self.scheduler.advance(now);
        let (mut picks, second) = (Picks::new(), Meter::second(now));
        self.pick(&mut picks, on_drop, now);
        self.packets -= picks.len();
        // In a loop of their own, these cache and TLB misses overlap.
        for Pick { taken, .. } in &picks {
            taken.item.buffer.prefetch();
            if taken.flow_backlog > 0 {
                prefetch_index(&self.codel_states, taken.flow as usize);
            }
        }
        self.show_to_steering(&mut picks, now);
        for Pick { taken, slot, restraint, .. } in picks.drain(..) {
            let verdict = self.run_codel(slot, &taken, restraint, now);
            let Queued { mut buffer, since, len, port, ecn, is_for_subscriber, .. } = taken.item;
            let circuit = &mut self.circuits[slot as usize];
            if verdict != Verdict::Pass && ecn == Ecn::NotEct {
                circuit.dropped += 1;
                self.totals.dropped += 1;
                self.scheduler.refund(slot, len.into());
                on_drop(port, DropReason::Aqm);
                continue;
            } else if verdict != Verdict::Pass {
                ip::set_ecn(ethernet::payload_mut(buffer.frame_mut()), Ecn::Ce);
                circuit.marked += 1;
                self.totals.ce_marked += 1;
            }
            circuit.sent.record(len.into(), now - since, second);
            self.totals.packets += 1;
            self.totals.bytes += u64::from(len);
            burst.push(Released { frame: buffer, slot, port, is_for_subscriber });
        }
    }

    /// Takes what the ready circuits can pay for.
    #[inline(always)]
    fn pick(
        &mut self,
        picks: &mut Picks<B>,
        on_drop: &mut dyn FnMut(u16, DropReason),
        now: Instant,
    ) {
        while let Some(slot) = self.scheduler.ready(0) {
            self.prefetch_ready();
            loop {
                if picks.is_full() {
                    return;
                }
                let classes = &mut self.circuits[slot as usize].classes;
                let Some(mut taken) = classes.pop(&mut self.pool, self.scheduler.credit(slot))
                else {
                    break;
                };
                let Queued { since, class, is_tcp, .. } = taken.item;
                self.scheduler.spend(slot, taken.item.bytes());
                let mut share = 1.0;
                if is_tcp {
                    share =
                        classes.share(class) * self.pool.share(classes.queue(class), taken.flow);
                    if taken.item.bytes() <= MAX_PLAIN_ACK && now - since >= THIN_AFTER {
                        self.thin_acks(slot, &mut taken, on_drop);
                    }
                }
                picks.push(Pick { taken, slot, share, restraint: Restraint::Marker });
            }
            self.scheduler.end_turn(now);
        }
    }

    #[inline(always)]
    fn prefetch_ready(&self) {
        let ahead = |steps| self.scheduler.ready(steps * PREFETCH_STRIDE);
        if let Some(later) = ahead(PREFETCHED_PACKETS + 2) {
            self.prefetch_circuit(later);
        }
        if let Some(later) = ahead(PREFETCHED_PACKETS + 1) {
            self.prefetch_flow(later);
        }
        for place in 0..PREFETCHED_PACKETS {
            if let Some(later) = ahead(PREFETCHED_PACKETS - place) {
                let queue = self.circuits[later as usize].classes.queue(Class::Usual);
                self.pool.prefetch_item(queue, place);
            }
        }
    }

    /// Replaces the ACK in `taken` by the next of its flow, for as long as that makes it redundant.
    #[inline(never)]
    fn thin_acks(
        &mut self,
        slot: u32,
        taken: &mut Taken<Queued<B>>,
        on_drop: &mut dyn FnMut(u16, DropReason),
    ) {
        let circuit = &mut self.circuits[slot as usize];
        loop {
            let older = &taken.item;
            let replaces = |newer: &Queued<B>| {
                newer.len == older.len
                    && tcp_acks::is_redundant(older.buffer.frame(), newer.buffer.frame())
            };
            let newer =
                circuit.classes.with(older.class, |it| self.pool.pop_if(it, taken.flow, replaces));
            let Some(newer) = newer else { return };
            let older = std::mem::replace(taken, newer).item;
            self.scheduler.discard(slot, older.bytes());
            self.packets -= 1;
            circuit.dropped += 1;
            self.totals.dropped += 1;
            on_drop(older.port, DropReason::RedundantAck);
        }
    }

    #[inline(always)]
    fn show_to_steering(&mut self, picks: &mut [Pick<B>], now: Instant) {
        let mut segments = ArrayVec::<_, BURST>::new();
        for (position, pick) in picks.iter().enumerate().filter(|(_, it)| it.taken.item.is_tcp) {
            let segment = self.steering.read_departure(pick.taken.item.buffer.frame());
            segments.extend(segment.map(|segment| (segment, position)));
        }
        segments.iter().for_each(|(segment, _)| self.steering.prefetch(segment));
        for (segment, position) in &segments {
            let Pick { taken: Taken { item, .. }, slot, share, restraint } = &mut picks[*position];
            let seen = self.steering.on_departure(segment, item.bytes(), item.since, *share, now);
            if let Some(sample) = seen.round_trip {
                self.circuits[*slot as usize].to_sender.record(sample, Meter::second(now));
            }
            *restraint = seen.restraint;
        }
    }

    /// Most flows never have a standing queue, and CoDel keeps no state for those.
    #[inline(always)]
    fn run_codel(
        &mut self,
        slot: u32,
        taken: &Taken<Queued<B>>,
        restraint: Restraint,
        now: Instant,
    ) -> Verdict {
        let is_short =
            u64::from(taken.flow_backlog) <= FULL_FRAME || now - taken.item.since < CODEL_TARGET;
        match (is_short || restraint == Restraint::Window) && !*self.pool.is_watched(taken.flow) {
            true => Verdict::Pass,
            false => self.run_codel_with_state(slot, taken, restraint, now),
        }
    }

    #[inline(never)]
    fn run_codel_with_state(
        &mut self,
        slot: u32,
        &Taken { ref item, flow, flow_backlog }: &Taken<Queued<B>>,
        restraint: Restraint,
        now: Instant,
    ) -> Verdict {
        let index = flow as usize;
        if !std::mem::replace(self.pool.is_watched(flow), true) {
            self.codel_states.resize(self.codel_states.len().max(index + 1), FlowState::default());
            self.codel_states[index] = FlowState::default();
        }
        match restraint {
            Restraint::Marker => {}
            Restraint::Both => self.codel_states[index].note_overdue(now),
            Restraint::Window => {
                self.codel_states[index].note_exempt();
                return Verdict::Pass;
            }
        }
        self.codel.on_departure(Departure {
            now,
            sojourn: now - item.since,
            backlog: self.scheduler.backlog(slot).into(),
            flow_backlog,
            flow: &mut self.codel_states[index],
            rng: &mut self.rng,
            ecn: item.ecn,
            frame: &mut [],
            field_protocol: None,
            is_coupled: false,
            load: Load { capacity: self.scheduler.recent_rate(slot), ..Load::default() },
        })
    }
}
