//! One direction of one worker's circuits: packets in, and packets out when they are due.
//! Within a circuit they meet what the `edge` pipeline has.

mod dequeue;

use std::sync::Arc;

use arrayvec::ArrayVec;
use prefetch_index::prefetch_index;

use super::{
    Arrival, Direction, Directions, Limits, NodeSlot, Place, Plan, SLOT_LIMIT,
    classes::{Class, Classes},
    flows::FlowPool,
    gate::{Access, Gate},
    meter::Meter,
    round_trip::RoundTrip,
    scheduler::Scheduler,
};
use crate::{
    base::{
        io::{BURST, Buffer},
        memory::prefer_huge_pages,
        stats::{CircuitTraffic, NodeTraffic, TotalTraffic},
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        mark::{Codel, FlowState},
        queue::QueueItem,
        steer::Steering,
    },
    wire::{flow::Hasher, ip::Ecn},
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

/// A packet that waits.
struct Queued<B> {
    buffer: B,
    since: Instant,
    len: u16,
    port: u16,
    ecn: Ecn,
    class: Class,
    is_tcp: bool,
    is_for_subscriber: bool,
}

impl<B> QueueItem for Queued<B> {
    #[inline(always)]
    fn bytes(&self) -> u32 {
        self.len.into()
    }

    #[inline(always)]
    fn arrived(&self) -> Instant {
        self.since
    }
}

/// A packet that has left its circuit's queue.
pub(crate) struct Released<B> {
    pub frame: B,
    /// That of its circuit.
    pub slot: u32,
    /// The port on which it arrived.
    pub port: u16,
    /// See [`Arrival::is_for_subscriber`].
    pub is_for_subscriber: bool,
}

/// What each packet needs is in two cache lines: the end of `classes`, and the start of `sent`.
#[derive(Clone)]
#[repr(C, align(64))]
struct Circuit {
    marked: u64,
    dropped: u64,
    /// Of the TCP connections whose data go in this direction.
    to_sender: RoundTrip,
    classes: Classes,
    byte_limit: u32,
    sent: Meter,
    to_receiver: RoundTrip,
}

const _: () = assert!(std::mem::offset_of!(Circuit, byte_limit).is_multiple_of(64));

impl Circuit {
    fn new(classes: Classes) -> Self {
        let (sent, (to_sender, to_receiver)) = (Meter::default(), Default::default());
        Self { sent, byte_limit: 0, classes, marked: 0, dropped: 0, to_sender, to_receiver }
    }
}

/// A circuit's TCP round trips on each side of the router, in milliseconds.
pub(crate) struct RoundTrips {
    pub subscriber_ms: Option<f64>,
    pub internet_ms: Option<f64>,
}

impl RoundTrips {
    pub fn of<B>(shapers: &Directions<Shaper<B>>, slot: u32, now: Instant) -> Self {
        let [down, up] =
            Direction::BOTH.map(|direction| &shapers[direction].circuits[slot as usize]);
        let second = Meter::second(now);
        Self {
            subscriber_ms: RoundTrip::millis([down.to_receiver, up.to_sender], second),
            internet_ms: RoundTrip::millis([down.to_sender, up.to_receiver], second),
        }
    }
}

pub(crate) struct Shaper<B> {
    scheduler: Scheduler,
    circuits: Vec<Circuit>,
    pool: FlowPool<Queued<B>>,
    steering: Steering,
    codel: Codel,
    /// By flow. It grows as far as flows with a standing queue need it.
    codel_states: Vec<FlowState>,
    rng: fastrand::Rng,
    packets: usize,
    totals: TotalTraffic,
}

impl<B: Buffer> Shaper<B> {
    /// `gates` has one for each slot of a node.
    pub fn new(limits: Limits, gates: Arc<[Gate]>, mut rng: fastrand::Rng) -> Self {
        // A packet is queued before another is dropped to make room, so one more must fit.
        let pool = FlowPool::new(limits.packets + 1);
        let mut circuits = Vec::with_capacity(SLOT_LIMIT);
        prefer_huge_pages(circuits.spare_capacity_mut());
        Self {
            scheduler: Scheduler::new(gates),
            circuits,
            codel_states: Vec::with_capacity(pool.capacity()),
            pool,
            steering: Steering::for_many_queues(
                limits.connections,
                Hasher::new([rng.u64(..), rng.u64(..)]),
            ),
            codel: Codel::scaling(),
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
        self.circuits.resize(len, Circuit::new(Classes::EMPTY));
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
            Circuit { byte_limit: circuit.byte_limit, ..Circuit::new(circuit.classes.clone()) };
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
        let circuit = &self.circuits[slot as usize];
        circuit.classes.prefetch();
        prefetch_index(std::slice::from_ref(&circuit.sent), 0);
    }

    #[inline(always)]
    pub fn prefetch_flow(&self, slot: u32) {
        self.pool.prefetch_flow(self.circuits[slot as usize].classes.queue(Class::Usual));
    }

    #[inline(always)]
    pub fn prefetch_last_item(&self, slot: u32) {
        self.pool.prefetch_last_item(self.circuits[slot as usize].classes.queue(Class::Usual));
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
        let &Arrival { place, ecn, class, is_tcp, is_for_subscriber, flow, host, .. } = arrival;
        let len = buffer.frame().len().min(u16::MAX.into()) as u16;
        let circuit = &mut self.circuits[place.slot as usize];
        let packet_limit = (room / FREE_ROOM_DIVISOR).max(MIN_PACKETS.min(room * MIN_PACKETS));
        let is_full = circuit.classes.packets() as usize >= packet_limit
            || self.scheduler.backlog(place.slot) >= circuit.byte_limit;
        let queued =
            Queued { buffer, since: now, len, port, ecn, class, is_tcp, is_for_subscriber };
        circuit.classes.with(
            class,
            #[inline(always)]
            |queue| self.pool.push(queue, flow, host, queued),
        );
        // The flow that filled the circuit bears the loss (RFC 8290, section 4.1).
        let dropped = is_full.then(|| circuit.classes.pop_longest(&mut self.pool)).flatten();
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

    /// Shows the steering the frames among `arrivals` that travel against this shaper's `direction`.
    /// It may lower their TCP receive windows, to no more than the `cap` of their circuit's slot.
    #[inline]
    pub fn steer(
        &mut self,
        arrivals: &mut [(B, Arrival)],
        direction: Direction,
        cap: impl Fn(u32) -> Rate,
        now: Instant,
    ) {
        let mut returns = ArrayVec::<_, BURST>::new();
        for (buffer, arrival) in arrivals {
            if arrival.is_tcp
                && arrival.direction != direction
                && let Some(segment) = self.steering.read_return(buffer.frame())
            {
                self.prefetch_circuit(arrival.place.slot);
                returns.push((segment, buffer, &*arrival));
            }
        }
        returns.iter().for_each(|(segment, ..)| self.steering.prefetch(segment));
        for (segment, buffer, arrival) in &mut returns {
            let Arrival { place: Place { slot, .. }, class, .. } = **arrival;
            let circuit = &mut self.circuits[slot as usize];
            let queue = circuit.classes.queue(class);
            let share =
                circuit.classes.share(class) * FlowPool::<Queued<B>>::share_of_newcomer(queue);
            let capacity = self
                .scheduler
                .available_rate(slot)
                .min(cap(slot).max(self.scheduler.minimum(slot)));
            let sample = self.steering.on_return(segment, buffer.frame_mut(), capacity, share, now);
            sample.inspect(|&sample| circuit.to_receiver.record(sample, Meter::second(now)));
        }
    }

    /// When there will be something to dequeue.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.scheduler.deadline()
    }

    pub fn totals(&self) -> TotalTraffic {
        TotalTraffic {
            backlog_packets: self.packets as u64,
            steering: self.steering.stats(),
            ..self.totals
        }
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
