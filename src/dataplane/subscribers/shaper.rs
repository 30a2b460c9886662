//! One direction of one worker's circuits: packets in, and packets out when they are due.

use std::sync::Arc;

use arrayvec::ArrayVec;
use prefetch_index::prefetch_index;

use super::{
    Arrival, NodeSlot, Plan, SLOT_LIMIT,
    flows::{CircuitQueue, FlowPool, Taken},
    gate::{Access, Gate},
    meter::Meter,
    scheduler::{QUANTUM, Scheduler},
};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::{CircuitTraffic, DropReason, NodeTraffic, TotalTraffic},
        units::{Duration, Instant},
    },
    dataplane::{
        mark::{Codel, Departure, FlowState, Load, Marker, Verdict},
        queue::QueueItem,
    },
    wire::{
        ethernet::{self, FULL_FRAME},
        ip::{self, Ecn},
    },
};

/// A circuit's queue holds this much time at its maximum, and at least these bytes, which are the
/// first windows of a few TCP connections.
const QUEUE_TIME: Duration = Duration::from_millis(250);
const MIN_QUEUE_BYTES: u64 = 256 << 10;
/// A circuit may hold this part of the room that is still free (Choudhury and Hahne's dynamic
/// threshold, 1998). So one circuit can have a long queue, many have short ones, and room is left
/// for a circuit that was idle.
const FREE_ROOM_DIVISOR: usize = 16;
/// While there is room at all, a circuit may hold this many packets.
const MIN_PACKETS: usize = 2;
/// CoDel's target is at least the time of this many quanta at the circuit's rate, as in CAKE.
const TARGET_QUANTA: f64 = 1.5;
const CODEL_TARGET: Duration = Duration::from_millis(5);
/// The state of a ready circuit is fetched in three steps, each this many circuits ahead of the
/// next. It is about as many cache misses as a core overlaps.
const PREFETCH_STRIDE: usize = 4;

/// A packet that waits.
struct Queued<B> {
    buffer: B,
    since: Instant,
    len: u16,
    port: u16,
    ecn: Ecn,
    is_for_subscriber: bool,
}

impl<B> QueueItem for Queued<B> {
    #[inline(always)]
    fn bytes(&self) -> u32 {
        self.len.into()
    }
}

/// A packet that has left its circuit's queue.
pub(crate) struct Released<B> {
    pub frame: B,
    /// The port on which it arrived.
    pub port: u16,
    /// See [`Arrival::is_for_subscriber`].
    pub is_for_subscriber: bool,
}

/// The fields that each packet needs come first.
#[derive(Clone)]
#[repr(C, align(64))]
struct Circuit {
    queue: CircuitQueue,
    byte_limit: u32,
    sent: Meter,
    marked: u64,
    dropped: u64,
}

impl Circuit {
    fn new(queue: CircuitQueue) -> Self {
        Self { queue, byte_limit: 0, sent: Meter::default(), marked: 0, dropped: 0 }
    }
}

pub(crate) struct Shaper<B> {
    scheduler: Scheduler,
    circuits: Vec<Circuit>,
    pool: FlowPool<Queued<B>>,
    codel: Codel,
    /// By flow. It grows as far as flows with a standing queue need it.
    codel_states: Vec<FlowState>,
    rng: fastrand::Rng,
    packets: usize,
    totals: TotalTraffic,
}

impl<B: Buffer> Shaper<B> {
    /// With room for so many `packets`. `gates` has one for each slot of a node.
    pub fn new(packets: usize, gates: Arc<[Gate]>, rng: fastrand::Rng) -> Self {
        // A packet is queued before another is dropped to make room, so one more must fit.
        let pool = FlowPool::new(packets + 1);
        Self {
            scheduler: Scheduler::new(gates),
            circuits: Vec::with_capacity(SLOT_LIMIT),
            codel_states: Vec::with_capacity(pool.capacity()),
            pool,
            codel: Codel::new(&Default::default()),
            rng,
            packets: 0,
            totals: TotalTraffic::default(),
        }
    }

    /// `is_shared` says whether other workers have circuits below the node too.
    pub fn set_node(&mut self, slot: NodeSlot, parent: Option<NodeSlot>, is_shared: bool) {
        let access = if is_shared { Access::Shared } else { Access::Exclusive };
        self.scheduler.set_node(slot, parent, access);
    }

    pub fn set_circuit(&mut self, slot: u32, parent: Option<NodeSlot>, plan: Plan, now: Instant) {
        let len = self.circuits.len().max(slot as usize + 1);
        self.circuits.resize(len, Circuit::new(CircuitQueue::EMPTY));
        self.circuits[slot as usize].byte_limit =
            plan.max.bytes_in(QUEUE_TIME).clamp(MIN_QUEUE_BYTES, i32::MAX as u64) as u32;
        self.scheduler.set_circuit(slot, parent, plan, now);
    }

    /// Starts the counters of a slot anew, for another node.
    pub fn reset_node(&mut self, slot: NodeSlot) {
        self.scheduler.reset_node_meter(slot);
    }

    /// Starts the counters of a slot anew, for another circuit.
    pub fn reset_circuit(&mut self, slot: u32) {
        let circuit = &mut self.circuits[slot as usize];
        *circuit =
            Circuit { byte_limit: circuit.byte_limit, ..Circuit::new(circuit.queue.clone()) };
    }

    /// The packets that wait.
    #[inline]
    pub fn packets(&self) -> usize {
        self.packets
    }

    /// The first of two steps that bring a circuit into the cache.
    #[inline(always)]
    pub fn prefetch_circuit(&self, slot: u32) {
        self.scheduler.prefetch(slot);
        prefetch_index(&self.circuits, slot as usize);
    }

    #[inline(always)]
    pub fn prefetch_flow(&self, slot: u32) {
        self.pool.prefetch_flow(&self.circuits[slot as usize].queue);
    }

    /// Queues a frame that came from `port`, while the worker has `room` for so many more. If
    /// that drops a packet, returns the port from which that one came.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        buffer: B,
        arrival: &Arrival,
        port: u16,
        room: usize,
        now: Instant,
    ) -> Option<u16> {
        let &Arrival { place, ecn, is_for_subscriber, flow, host, .. } = arrival;
        let len = buffer.frame().len().min(u16::MAX.into()) as u16;
        let circuit = &mut self.circuits[place.slot as usize];
        let packet_limit = (room / FREE_ROOM_DIVISOR).max(MIN_PACKETS.min(room * MIN_PACKETS));
        let is_full = circuit.queue.packets as usize >= packet_limit
            || self.scheduler.backlog(place.slot) >= circuit.byte_limit;
        let queued = Queued { buffer, since: now, len, port, ecn, is_for_subscriber };
        self.pool.push(&mut circuit.queue, flow, host, queued);
        // The flow that filled the circuit bears the loss (RFC 8290, section 4.1).
        let dropped = is_full.then(|| self.pool.pop_longest(&mut circuit.queue)).flatten();
        let dropped_bytes = dropped.as_ref().map_or(0, Queued::bytes);
        self.scheduler.on_arrival(place.slot, len.into(), dropped_bytes, now);
        let Some(dropped) = dropped else {
            self.packets += 1;
            return None;
        };
        circuit.dropped += 1;
        self.totals.dropped += 1;
        Some(dropped.port)
    }

    /// Fills the empty `burst` with packets that are due. Those that CoDel drops are reported
    /// to `on_drop`, each with the port from which it came.
    #[inline(never)]
    pub fn dequeue(
        &mut self,
        burst: &mut ArrayVec<Released<B>, BURST>,
        mut on_drop: impl FnMut(u16, DropReason),
        now: Instant,
    ) {
        self.scheduler.advance(now);
        let mut picks = ArrayVec::new();
        self.pick(&mut picks, now);
        self.packets -= picks.len();
        let second = Meter::second(now);
        for (slot, mut taken) in picks {
            let verdict = self.run_codel(slot, &mut taken, now);
            let Queued { mut buffer, since, len, port, ecn, is_for_subscriber } = taken.item;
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
            burst.push(Released { frame: buffer, port, is_for_subscriber });
        }
    }

    /// Takes what the ready circuits can pay for, without reading any frame.
    #[inline(always)]
    fn pick(&mut self, picks: &mut ArrayVec<(u32, Taken<Queued<B>>), BURST>, now: Instant) {
        while let Some(slot) = self.scheduler.ready(0) {
            if let Some(later) = self.scheduler.ready(3 * PREFETCH_STRIDE) {
                self.prefetch_circuit(later);
            }
            if let Some(later) = self.scheduler.ready(2 * PREFETCH_STRIDE) {
                self.prefetch_flow(later);
            }
            if let Some(later) = self.scheduler.ready(PREFETCH_STRIDE) {
                self.pool.prefetch_item(&self.circuits[later as usize].queue);
            }
            let queue = &mut self.circuits[slot as usize].queue;
            loop {
                if picks.is_full() {
                    return;
                }
                let Some(taken) = self.pool.pop(queue, self.scheduler.credit(slot)) else { break };
                self.scheduler.spend(slot, taken.item.bytes());
                taken.item.buffer.prefetch();
                picks.push((slot, taken));
            }
            self.scheduler.end_turn(now);
        }
    }

    #[inline(always)]
    fn run_codel(&mut self, slot: u32, taken: &mut Taken<Queued<B>>, now: Instant) -> Verdict {
        let is_short =
            u64::from(taken.flow_backlog) <= FULL_FRAME || now - taken.item.since < CODEL_TARGET;
        match is_short && !*self.pool.is_watched(taken.flow) {
            true => Verdict::Pass,
            false => self.run_codel_with_state(slot, taken, now),
        }
    }

    #[inline(never)]
    fn run_codel_with_state(
        &mut self,
        slot: u32,
        &mut Taken { ref mut item, flow, flow_backlog }: &mut Taken<Queued<B>>,
        now: Instant,
    ) -> Verdict {
        let index = flow as usize;
        if !std::mem::replace(self.pool.is_watched(flow), true) {
            self.codel_states.resize(self.codel_states.len().max(index + 1), FlowState::default());
            self.codel_states[index] = FlowState::default();
        }
        let capacity = self.scheduler.available_rate(slot);
        let tolerance = capacity.time_for(QUANTUM.into()).scaled(TARGET_QUANTA) - CODEL_TARGET;
        self.codel.on_departure(Departure {
            now,
            sojourn: (now - item.since) - tolerance,
            backlog: self.scheduler.backlog(slot).into(),
            flow_backlog,
            flow: &mut self.codel_states[index],
            rng: &mut self.rng,
            ecn: item.ecn,
            frame: &mut [],
            field_protocol: None,
            is_coupled: false,
            load: Load::default(),
        })
    }

    /// When there will be something to dequeue.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.scheduler.deadline()
    }

    pub fn totals(&self) -> TotalTraffic {
        TotalTraffic { backlog_packets: self.packets as u64, ..self.totals }
    }

    /// This worker's part of what has passed a node.
    pub fn node_traffic(&self, slot: NodeSlot, gate: &Gate, now: Instant) -> NodeTraffic {
        let meter = self.scheduler.node_meter(slot);
        NodeTraffic {
            limit_bps: gate.rate().limit().map(|rate| rate.as_bps()),
            rate_bps: 8 * meter.before(Meter::second(now)).bytes,
            bytes: meter.total.bytes,
        }
    }

    pub fn circuit_traffic(&self, slot: u32, plan: Plan, now: Instant) -> CircuitTraffic {
        let circuit = &self.circuits[slot as usize];
        let recent = circuit.sent.before(Meter::second(now));
        CircuitTraffic {
            min_bps: plan.min.as_bps(),
            max_bps: plan.max.as_bps(),
            rate_bps: 8 * recent.bytes,
            delay_ms: recent.mean_delay().map(Duration::as_millis_f64),
            packets: circuit.sent.total.packets,
            bytes: circuit.sent.total.bytes,
            ce_marked: circuit.marked,
            dropped: circuit.dropped,
            backlog_bytes: self.scheduler.backlog(slot).into(),
        }
    }
}
