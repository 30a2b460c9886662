//! Decides when each of one worker's circuits may send, in one direction.
//!
//! A circuit with packets *requests* a quantum of bytes. The request goes before the gates of
//! all nodes above the circuit at once, and waits in order of arrival at each that is busy. When it
//! has passed them all it becomes *credit*, which the circuit spends on packets. If it went from
//! gate to gate instead, its waits would add up, and a node that is nearly full would cost its
//! circuits a part of their share of the one above.
//!
//! A circuit has at most two requests under way. One is paced at its minimum and has priority at
//! every gate. The other is paced at the rest of its maximum. With one such request for each
//! circuit, a busy gate is a round robin among all the circuits below it, however deep they are.
//! So each gets its minimum and an equal share of the rest, which is max-min fair, and a packet
//! costs the same whatever the number of circuits.

use std::{collections::VecDeque, sync::Arc};

use prefetch_index::prefetch_index;

use super::{
    DEPTH_LIMIT, NODE_LIMIT, NodeSlot, Plan, SLOT_LIMIT,
    gate::{Access, Gate, Ticket},
    list::{List, Lists},
    meter::Meter,
    ticks::{self, ByteTime, CATCH_UP, IDLE_BURST, Ticks},
    wheel::Wheel,
};
use crate::base::units::{Duration, Instant, Rate};

/// The most bytes in one request: a full-size frame with two tags and PPPoE, rounded up.
pub(super) const QUANTUM: u32 = 1536;
/// The most timers and waiting requests that are served in one call, so that reception goes on.
const STEPS_PER_CALL: usize = 256;
/// The most places in all nodes' lists. While too few are free, new requests are put off.
const CLAIM_LIMIT: usize = 1 << 21;
/// A maximum that exceeds the minimum by less than this is taken to be the minimum.
const LEAST_EXCESS: Rate = Rate::from_bps(100);
/// A circuit's wait at the gates is a moving average over about this many requests.
const WAIT_SAMPLES: f32 = 16.0;
/// A circuit whose requests wait longer than this is held back by a node.
const ROUND_WAIT: f32 = ticks::span(Duration::from_micros(100)) as f32;
/// [`Request::issued`] leaves out this many low bits of the time, and so wraps after a minute.
const ISSUED_SHIFT: u32 = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Priority {
    /// Within the circuit's minimum.
    Guaranteed,
    Excess,
}

const PRIORITIES: [Priority; 2] = [Priority::Guaranteed, Priority::Excess];

/// What can wait for a time.
#[derive(Clone, Copy)]
enum Timer {
    /// The first request in one of a node's lists.
    Node(NodeSlot, Priority),
    Request(u32, Priority),
}

impl Timer {
    const COUNT: usize = 2 * (NODE_LIMIT + SLOT_LIMIT);

    #[inline(always)]
    fn index(self) -> u32 {
        match self {
            Self::Node(slot, priority) => 2 * u32::from(slot) + priority as u32,
            Self::Request(slot, priority) => 2 * (NODE_LIMIT as u32 + slot) + priority as u32,
        }
    }

    #[inline(always)]
    fn of_index(index: u32) -> Self {
        let priority = PRIORITIES[index as usize % 2];
        match (index / 2).checked_sub(NODE_LIMIT as u32) {
            None => Self::Node((index / 2) as NodeSlot, priority),
            Some(slot) => Self::Request(slot, priority),
        }
    }
}

/// A request's place in the list of one node.
#[derive(Clone, Copy)]
struct Claim {
    slot: u32,
    bytes: u32,
    ticket: Ticket,
}

/// One of a circuit's two requests.
#[derive(Clone, Copy, Default)]
struct Request {
    /// When its rate allows the next one.
    free_at: Ticks,
    /// Zero if the circuit makes no such requests.
    byte_time: ByteTime,
    issued: u32,
    bytes: u16,
    /// The gates at which it waits.
    gates_left: u8,
    /// Whether its timer runs, until its own rate allows it.
    is_paced: bool,
}

/// In one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Circuit {
    requests: [Request; 2],
    /// The bytes that wait in its queue, and those that it may send.
    backlog: u32,
    credit: u32,
    /// How many ticks its excess requests have lately waited at the gates.
    wait: f32,
    parent: Parent,
    /// Whether it is in the list of those that have credit to spend.
    is_ready: bool,
}

const _: () = assert!(size_of::<Circuit>() == 64);

/// An `Option<NodeSlot>` in two bytes.
#[derive(Clone, Copy, Default)]
struct Parent(u16);

impl Parent {
    fn new(slot: Option<NodeSlot>) -> Self {
        Self(slot.map_or(0, |slot| slot + 1))
    }

    #[inline(always)]
    fn slot(self) -> Option<NodeSlot> {
        self.0.checked_sub(1)
    }
}

/// One worker's side of a node.
#[derive(Clone)]
#[repr(C)]
struct Node {
    parent: Parent,
    access: Access,
    /// By priority. A list that has requests has its timer running.
    waiting: [List; 2],
    passed: Meter,
}

pub(super) struct Scheduler {
    circuits: Vec<Circuit>,
    nodes: Vec<Node>,
    gates: Arc<[Gate]>,
    claims: Lists<Claim>,
    wheel: Wheel,
    ready: VecDeque<u32>,
}

impl Scheduler {
    /// The tables have room for their limits, so that no reload moves them. They touch only the
    /// memory that they use.
    pub fn new(gates: Arc<[Gate]>) -> Self {
        Self {
            circuits: Vec::with_capacity(SLOT_LIMIT),
            nodes: Vec::with_capacity(NODE_LIMIT),
            gates,
            claims: Lists::new(CLAIM_LIMIT),
            wheel: Wheel::new(Timer::COUNT),
            ready: VecDeque::with_capacity(SLOT_LIMIT),
        }
    }

    pub fn set_node(&mut self, slot: NodeSlot, parent: Option<NodeSlot>, access: Access) {
        let (slot, parent) = (usize::from(slot), Parent::new(parent));
        let unused = Node { parent, access, waiting: [List::EMPTY; 2], passed: Meter::default() };
        self.nodes.resize(self.nodes.len().max(slot + 1), unused);
        (self.nodes[slot].parent, self.nodes[slot].access) = (parent, access);
    }

    /// What has passed a node from this worker.
    pub fn node_meter(&self, slot: NodeSlot) -> &Meter {
        &self.nodes[usize::from(slot)].passed
    }

    pub fn reset_node_meter(&mut self, slot: NodeSlot) {
        self.nodes[usize::from(slot)].passed = Meter::default();
    }

    /// Requests that are under way go on as they are.
    pub fn set_circuit(&mut self, slot: u32, parent: Option<NodeSlot>, plan: Plan, now: Instant) {
        self.circuits.resize(self.circuits.len().max(slot as usize + 1), Circuit::default());
        let circuit = &mut self.circuits[slot as usize];
        let excess = Some(plan.max.less(plan.min)).filter(|&excess| excess >= LEAST_EXCESS);
        for (request, rate) in circuit.requests.iter_mut().zip([Some(plan.min), excess]) {
            request.byte_time = rate.map_or(ByteTime::default(), ByteTime::new);
            request.free_at = request.free_at.min(ticks::at(now) + request.byte_time.of(QUANTUM));
        }
        circuit.parent = Parent::new(parent);
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        prefetch_index(&self.circuits, slot as usize);
    }

    #[inline(always)]
    pub fn backlog(&self, slot: u32) -> u32 {
        self.circuits[slot as usize].backlog
    }

    /// The rate that the circuit's plan and its recent waits at the gates leave it.
    #[inline]
    pub fn recent_rate(&self, slot: u32) -> Rate {
        let Circuit { requests: [guaranteed, excess], wait, .. } = &self.circuits[slot as usize];
        let has_excess = excess.byte_time != ByteTime::default();
        let excess = ByteTime(excess.byte_time.0.max(wait / QUANTUM as f32));
        let bps = guaranteed.byte_time.bps() + if has_excess { excess.bps() } else { 0.0 };
        Rate::from_bps(bps as i64 as u64)
    }

    /// The rate that the circuit gets if it wants all that it can have, also before it has had to wait.
    #[inline]
    pub fn available_rate(&self, slot: u32) -> Rate {
        let parent = self.circuits[slot as usize].parent.slot();
        let above = std::iter::successors(parent, |&at| self.nodes[usize::from(at)].parent.slot());
        above.map(|at| self.gates[usize::from(at)].rate()).fold(self.recent_rate(slot), Rate::min)
    }

    #[inline]
    pub fn minimum(&self, slot: u32) -> Rate {
        let guaranteed = self.circuits[slot as usize].requests[Priority::Guaranteed as usize];
        Rate::from_bps(guaranteed.byte_time.bps() as i64 as u64)
    }

    /// Notes that the circuit's queue has gained `added` bytes and lost `dropped`.
    #[inline(always)]
    pub fn on_arrival(&mut self, slot: u32, added: u32, dropped: u32, now: Instant) {
        let (circuit, now) = (&mut self.circuits[slot as usize], ticks::at(now));
        if circuit.backlog == 0 {
            let earliest = now - IDLE_BURST;
            circuit.requests.iter_mut().for_each(|it| it.free_at = it.free_at.max(earliest));
        }
        circuit.backlog = circuit.backlog + added - dropped;
        if circuit.is_ready {
            return;
        }
        // A short packet may fit into what was left over.
        if circuit.credit >= added {
            self.make_ready(slot);
        } else {
            self.request(slot, now);
        }
    }

    /// The circuit that has `position` others before it among those with credit to spend.
    #[inline(always)]
    pub fn ready(&self, position: usize) -> Option<u32> {
        self.ready.get(position).copied()
    }

    #[inline(always)]
    pub fn credit(&self, slot: u32) -> u32 {
        self.circuits[slot as usize].credit
    }

    /// Notes that `bytes` have left the circuit's queue, for as much credit.
    #[inline(always)]
    pub fn spend(&mut self, slot: u32, bytes: u32) {
        let circuit = &mut self.circuits[slot as usize];
        circuit.credit -= bytes;
        circuit.backlog -= bytes;
    }

    /// Notes that `bytes` have left the queue of a ready circuit, at no cost.
    pub fn discard(&mut self, slot: u32, bytes: u32) {
        self.circuits[slot as usize].backlog -= bytes;
    }

    /// Ends the turn of the first ready circuit, which cannot pay for another packet.
    #[inline(always)]
    pub fn end_turn(&mut self, now: Instant) {
        let Some(slot) = self.ready.pop_front() else { return };
        let circuit = &mut self.circuits[slot as usize];
        circuit.is_ready = false;
        match circuit.backlog {
            0 => circuit.credit = circuit.credit.min(QUANTUM),
            _ => self.request(slot, ticks::at(now)),
        }
    }

    /// Gives back the credit for `bytes` that were dropped instead of sent.
    #[cold]
    pub fn refund(&mut self, slot: u32, bytes: u32) {
        self.circuits[slot as usize].credit += bytes;
        self.make_ready(slot);
    }

    /// Serves the timers that have run out.
    #[inline(never)]
    pub fn advance(&mut self, now: Instant) {
        let (now, mut steps) = (ticks::at(now), 0);
        while steps < STEPS_PER_CALL
            && let Some(index) = self.wheel.pop(now)
        {
            steps += 1;
            match Timer::of_index(index) {
                Timer::Node(slot, priority) => steps += self.serve(slot, priority, now),
                Timer::Request(slot, priority) => {
                    let circuit = &mut self.circuits[slot as usize];
                    circuit.requests[priority as usize].is_paced = false;
                    // A ready circuit makes its requests at the end of its turn.
                    if !circuit.is_ready {
                        self.request(slot, now);
                    }
                }
            }
        }
    }

    /// When there will be something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        match self.ready.is_empty() {
            true => self.wheel.deadline().map_or(Instant::NEVER, ticks::instant),
            false => Instant::START,
        }
    }

    #[inline(always)]
    fn make_ready(&mut self, slot: u32) {
        if !std::mem::replace(&mut self.circuits[slot as usize].is_ready, true) {
            self.ready.push_back(slot);
        }
    }

    /// Requests what the circuit's credit lacks for its backlog, as far as its rates allow.
    #[inline(always)]
    fn request(&mut self, slot: u32, now: Ticks) {
        for priority in PRIORITIES {
            let circuit = &mut self.circuits[slot as usize];
            // A guaranteed request disregards the other, which may have a long wait before it.
            let guaranteed = circuit.requests[Priority::Guaranteed as usize];
            let coming = if guaranteed.gates_left > 0 { guaranteed.bytes } else { 0 };
            let bytes = circuit.backlog.saturating_sub(circuit.credit + u32::from(coming));
            // A circuit that must wait for its share gets one request into each round. More packets
            // will have come by then, so a short queue must not make that request smaller.
            let is_in_round =
                priority == Priority::Excess && circuit.wait > ROUND_WAIT && bytes > 0;
            let bytes = if is_in_round { QUANTUM } else { bytes.min(QUANTUM) };
            let request = &mut circuit.requests[priority as usize];
            if bytes > 0 && request.is_idle() && request.free_at <= now {
                if self.claims.room() < DEPTH_LIMIT {
                    request.free_at = now + IDLE_BURST;
                    continue;
                }
                let start = request
                    .free_at
                    .max(now.saturating_sub(CATCH_UP + request.byte_time.of(QUANTUM)));
                request.free_at = start + request.byte_time.of(bytes);
                (request.bytes, request.issued) = (bytes as u16, (now >> ISSUED_SHIFT) as u32);
                self.submit(slot, priority, now);
            }
        }
        let circuit = &mut self.circuits[slot as usize];
        if circuit.is_ready || circuit.backlog <= circuit.credit {
            return;
        }
        for (request, priority) in circuit.requests.iter_mut().zip(PRIORITIES) {
            if request.is_idle() && request.free_at > now {
                request.is_paced = true;
                let index = Timer::Request(slot, priority).index();
                self.wheel.set(index, request.free_at);
            }
        }
    }

    /// Puts a request before the gates of all nodes above its circuit.
    #[inline(always)]
    fn submit(&mut self, slot: u32, priority: Priority, now: Ticks) {
        let circuit = &mut self.circuits[slot as usize];
        let (request, mut next) = (&mut circuit.requests[priority as usize], circuit.parent);
        let (bytes, second) = (u32::from(request.bytes), Meter::second(ticks::instant(now)));
        while let Some(at) = next.slot() {
            let (node, gate) = (&mut self.nodes[usize::from(at)], &self.gates[usize::from(at)]);
            let waiting = &mut node.waiting[priority as usize];
            next = node.parent;
            if waiting.is_empty() {
                let Err(due) = gate.pass(bytes, priority, None, node.access, now) else {
                    node.passed.record(bytes, Duration::ZERO, second);
                    continue;
                };
                self.wheel.set(Timer::Node(at, priority).index(), due);
            }
            self.claims
                .push(waiting, Claim { slot, bytes, ticket: gate.draw_ticket(priority, bytes) });
            request.gates_left += 1;
        }
        if request.gates_left == 0 {
            self.grant(slot, priority, now);
        }
    }

    /// Turns a request that has passed all gates into credit.
    #[inline(always)]
    fn grant(&mut self, slot: u32, priority: Priority, now: Ticks) {
        let circuit = &mut self.circuits[slot as usize];
        let Request { bytes, issued, .. } = circuit.requests[priority as usize];
        if priority == Priority::Excess {
            let waited = ((now >> ISSUED_SHIFT) as u32).wrapping_sub(issued);
            // One tick more keeps the average from decaying into slow subnormal numbers.
            let waited = waited as f32 * (1 << ISSUED_SHIFT) as f32 + 1.0;
            circuit.wait += (waited - circuit.wait) / WAIT_SAMPLES;
        }
        circuit.credit += u32::from(bytes);
        self.make_ready(slot);
    }

    /// Passes the requests in one of a node's lists while its gate lets them. Returns their number.
    fn serve(&mut self, at: NodeSlot, priority: Priority, now: Ticks) -> usize {
        let (timer, second) = (Timer::Node(at, priority), Meter::second(ticks::instant(now)));
        let mut count = 0;
        loop {
            let (node, gate) = (&mut self.nodes[usize::from(at)], &self.gates[usize::from(at)]);
            let waiting = &mut node.waiting[priority as usize];
            let Some(Claim { slot, bytes, ticket }) = self.claims.first(*waiting) else {
                return count;
            };
            let outcome = match count {
                STEPS_PER_CALL => Err(0),
                _ => gate.pass(bytes, priority, Some(ticket), node.access, now),
            };
            if let Err(due) = outcome {
                self.wheel.set(timer.index(), due);
                return count;
            }
            self.claims.pop(waiting);
            node.passed.record(bytes, Duration::ZERO, second);
            let request = &mut self.circuits[slot as usize].requests[priority as usize];
            request.gates_left -= 1;
            if request.gates_left == 0 {
                self.grant(slot, priority, now);
            }
            count += 1;
        }
    }
}

impl Request {
    #[inline(always)]
    fn is_idle(&self) -> bool {
        self.gates_left == 0 && !self.is_paced && self.byte_time != ByteTime::default()
    }
}
