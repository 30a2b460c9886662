//! Deficit round robin (DRR) among the flow queues of one lane, as in RFC 8290, section 4.
//!
//! The RFC keeps a list of new flows, which go first, and a list of old ones. Here its new list is
//! split in two. Known flows that were idle still go first. Flows that were never seen before go
//! first only while a shared credit lasts, so that a flood of them cannot starve all others.
//!
//! Each flow has a weight, which scales its quantum. With [`Sparseness::Credit`], a flow also stays
//! sparse for as long as it sends less than its share.

use super::store::{Fifo, NONE};
use crate::base::units::{Duration, Instant};

/// The bytes that a flow of weight 1 may send in one turn: a full-size frame.
const QUANTUM: i32 = 1514;
/// Each time a flow uses up its quantum, new flows earn that divided by this. A quarter gives them
/// a fifth of the bytes while others wait.
const NEW_FLOW_DIVISOR: i32 = 4;
/// The most credit that new flows can save up, which is 48 kB. The value is a choice: it lets a few
/// dozen flows that start together all go first.
const NEW_FLOW_BURST: i32 = 32 * QUANTUM;

/// In this many rounds, a flow of the least weight earns a whole quantum after a full frame.
const ROUNDS_TO_REFILL: u16 = (2.0 / Queue::MIN_WEIGHT) as u16;
/// A sparse flow with fewer bytes goes even ahead of the other sparse flows. Steered flows often
/// run empty, and a ping or a game would otherwise wait for a full frame of each.
const LIGHT_BYTES: u32 = 300;

/// When a flow that has run empty may go first again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sparseness {
    /// After it has stayed empty for a round, as in the RFC.
    Pause,
    /// Whenever its deficit covers the packet. An idle flow earns its quantum in each round, and
    /// saves up to a full frame. So a stream of ACKs or of a game never waits for a round.
    Credit,
}

/// Which of its lane's lists a queue is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    /// The flow has just been given this queue, and waits for its first turn.
    New,
    /// The flow was idle, and goes ahead of the bulk flows for one turn.
    Sparse,
    /// The flow has had a turn. This is the RFC's list of old flows.
    Bulk,
    /// The flow has given up the rest of its turn, until another has sent.
    Yielding,
    /// The queue is empty and in no list.
    Idle,
}

/// One flow's queue, in one cache line.
#[repr(align(64))]
pub(crate) struct Queue {
    pub(super) packets: Fifo,
    pub bytes: u32,
    /// The bytes that it may still send in this turn.
    pub deficit: i32,
    /// The next queue in the same list.
    pub(super) next: u32,
    pub lane: u16,
    pub(super) status: Status,
    /// Whether the flow has sent again after its first turn.
    pub(super) is_established: bool,
    pub last_used: Instant,

    /// The counters start when a flow is given the queue.
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub marked: u32,
    pub dropped: u32,
    /// How long the last packet waited.
    pub sojourn_nanos: f32,
    /// The bytes that it earns in a round, and the round in which it became idle.
    quantum: u16,
    idle_since: u16,
}

const _: () = assert!(size_of::<Queue>() == 64);

impl Queue {
    pub const MIN_WEIGHT: f32 = 1.0 / 32.0;

    pub(super) fn new(lane: usize) -> Self {
        Self {
            packets: Fifo::EMPTY,
            bytes: 0,
            deficit: 0,
            next: NONE,
            lane: lane as u16,
            status: Status::Idle,
            is_established: false,
            last_used: Instant::START,
            sent_packets: 0,
            sent_bytes: 0,
            marked: 0,
            dropped: 0,
            sojourn_nanos: 0.0,
            quantum: QUANTUM as u16,
            idle_since: 0,
        }
    }

    #[inline(always)]
    pub fn weight(&self) -> f32 {
        f32::from(self.quantum) / QUANTUM as f32
    }

    /// The weight is kept from [`Self::MIN_WEIGHT`] to about 43.
    #[inline]
    pub fn set_weight(&mut self, weight: f32) {
        self.quantum = (weight.max(Self::MIN_WEIGHT) * QUANTUM as f32 + 0.5) as u16;
    }

    /// Counts `packets` with `bytes` in all, the last of which leaves after this `sojourn`.
    #[inline(always)]
    pub(super) fn count_sent(&mut self, packets: u32, bytes: u32, sojourn: Duration) {
        self.sent_packets += u64::from(packets);
        self.sent_bytes += u64::from(bytes);
        self.sojourn_nanos = sojourn.as_nanos() as i64 as f32;
    }

    /// Counts a packet of `bytes` that has found its whole lane empty, and leaves at once.
    #[inline(always)]
    pub(super) fn count_passed(&mut self, bytes: u32, now: Instant) {
        (self.last_used, self.is_established) = (now, true);
        self.deficit = QUANTUM - bytes as i32;
        self.count_sent(1, bytes, Duration::ZERO);
    }

    /// Whether it has packets that wait for their turn in the round.
    #[inline]
    pub fn is_backlogged(&self) -> bool {
        self.bytes > 0 && self.status == Status::Bulk
    }

    #[inline(always)]
    fn may_send(&self) -> bool {
        self.deficit > 0 && !self.packets.is_empty()
    }
}

/// A list of queues, linked through [`Queue::next`].
#[derive(Clone, Copy)]
struct List {
    head: u32,
    tail: u32,
}

/// The round robin of one lane.
#[derive(Clone, Copy)]
pub(super) struct Drr {
    /// One list for each [`Status`] but `Idle`.
    lists: [List; 4],
    /// The packets in all of the lane's queues.
    pub packets: u32,
    /// The new flows that wait for their first turn.
    pub new_flows: u32,
    /// The bytes that new flows may still send ahead of the others.
    new_flow_credit: i32,
    sparseness: Sparseness,
    /// Counts the rounds of the bulk list, and names the queue with which the present one ends.
    round: u16,
    last_in_round: u32,
}

impl Drr {
    pub fn new(sparseness: Sparseness) -> Self {
        Self {
            lists: [List { head: NONE, tail: NONE }; 4],
            packets: 0,
            new_flows: 0,
            new_flow_credit: NEW_FLOW_BURST,
            sparseness,
            round: 0,
            last_in_round: NONE,
        }
    }

    #[inline(always)]
    fn append(&mut self, status: Status, queues: &mut [Queue], index: usize) {
        let list = &mut self.lists[status as usize];
        (queues[index].next, queues[index].status) = (NONE, status);
        match list.head {
            NONE => list.head = index as u32,
            _ => queues[list.tail as usize].next = index as u32,
        }
        list.tail = index as u32;
    }

    /// Schedules a queue that has just been given to a new flow.
    pub fn admit(&mut self, queues: &mut [Queue], index: usize) {
        queues[index].deficit = QUANTUM;
        self.new_flows += 1;
        self.append(Status::New, queues, index);
    }

    #[inline(always)]
    fn prepend_sparse(&mut self, queues: &mut [Queue], index: usize) {
        let list = &mut self.lists[Status::Sparse as usize];
        list.tail = if list.head == NONE { index as u32 } else { list.tail };
        queues[index].next = std::mem::replace(&mut list.head, index as u32);
        queues[index].status = Status::Sparse;
    }

    /// Takes `queue`, which has this `index`, off the head of its list.
    #[inline(always)]
    fn remove_head(&mut self, queue: &Queue, index: usize) {
        let list = &mut self.lists[queue.status as usize];
        list.head = queue.next;
        if queue.status == Status::Bulk {
            let last = if self.last_in_round == NONE { list.tail } else { self.last_in_round };
            let is_last = last == index as u32;
            self.last_in_round = if is_last { NONE } else { last };
            self.round = self.round.wrapping_add(is_last.into());
        }
    }

    /// Schedules an idle queue that has received a packet.
    #[inline(always)]
    pub fn wake(&mut self, queues: &mut [Queue], index: usize) {
        let queue = &mut queues[index];
        if self.sparseness == Sparseness::Pause {
            queue.deficit = i32::from(queue.quantum).min(QUANTUM);
            self.append(Status::Sparse, queues, index);
        } else {
            let first_bytes = queue.bytes;
            self.return_with_credit(queues, index, first_bytes);
        }
    }

    /// Schedules a queue that has sat rounds out, and wants to send `bytes`.
    #[inline(always)]
    fn return_with_credit(&mut self, queues: &mut [Queue], index: usize, bytes: u32) {
        let queue = &mut queues[index];
        let quantum = i32::from(queue.quantum);
        let rounds = self.round.wrapping_sub(queue.idle_since).min(ROUNDS_TO_REFILL);
        queue.deficit = (queue.deficit + i32::from(rounds) * quantum).min(QUANTUM);
        if queue.deficit < (bytes as i32).min(QUANTUM) {
            // Its next turn is a round away, like that of a flow which has just had one.
            queue.deficit += if queue.deficit <= 0 { quantum } else { 0 };
            self.append(Status::Bulk, queues, index);
        } else if bytes < LIGHT_BYTES {
            self.prepend_sparse(queues, index);
        } else {
            self.append(Status::Sparse, queues, index);
        }
    }

    /// Lets the queue that has just sent save the rest of its credit until another has had a turn.
    ///
    /// ACKs can come faster than a thin link sends them. Their flow would then spend its quantum at
    /// once, and be silent for a round. This way it sends one between any two frames of the others.
    pub fn yield_turn(&mut self, queues: &mut [Queue], index: usize) {
        let queue = &mut queues[index];
        let has_turn = matches!(queue.status, Status::Sparse | Status::Bulk)
            && self.lists[queue.status as usize].head == index as u32;
        if self.sparseness == Sparseness::Credit && has_turn && queue.deficit > 0 {
            self.remove_head(queue, index);
            queue.idle_since = self.round;
            self.append(Status::Yielding, queues, index);
        }
    }

    /// Notes that a queue with this `status` has sent a frame of `bytes`.
    #[inline(always)]
    pub fn end_turn(&mut self, queues: &mut [Queue], status: Status, bytes: u32) {
        if self.has(Status::Yielding) && (status == Status::Bulk || bytes >= LIGHT_BYTES) {
            self.resume(queues);
        }
    }

    #[inline(never)]
    fn resume(&mut self, queues: &mut [Queue]) {
        let mut next = std::mem::replace(&mut self.lists[Status::Yielding as usize].head, NONE);
        while let Some(queue) = queues.get_mut(next as usize) {
            let index = std::mem::replace(&mut next, queue.next) as usize;
            if queue.packets.is_empty() {
                queue.status = Status::Idle;
            } else {
                // What has piled up will be thinned, so any credit is enough.
                self.return_with_credit(queues, index, 1);
            }
        }
    }

    #[inline(always)]
    fn has(&self, status: Status) -> bool {
        self.lists[status as usize].head != NONE
    }

    /// The index of the queue whose turn it is. Queues that have finished their turn are moved on
    /// along the way.
    #[inline(always)]
    pub fn next_queue(&mut self, queues: &mut [Queue]) -> Option<usize> {
        loop {
            let status = match () {
                () if self.has(Status::New) && self.new_flow_credit > 0 => Status::New,
                () if self.has(Status::Sparse) => Status::Sparse,
                () if self.has(Status::Bulk) => Status::Bulk,
                () if self.has(Status::Yielding) => {
                    self.resume(queues);
                    continue;
                }
                () => Status::New,
            };
            let index = self.lists[status as usize].head as usize;
            let queue = queues.get_mut(index)?;
            if queue.may_send() {
                return Some(index);
            }
            self.remove_head(queue, index);
            let (is_spent, quantum) = (queue.deficit <= 0, i32::from(queue.quantum));
            if status == Status::New {
                self.new_flows -= 1;
                self.new_flow_credit =
                    (self.new_flow_credit - (QUANTUM - queue.deficit)).max(-QUANTUM);
            } else if is_spent {
                self.new_flow_credit =
                    (self.new_flow_credit + quantum / NEW_FLOW_DIVISOR).min(NEW_FLOW_BURST);
            }
            if self.sparseness == Sparseness::Credit && queue.packets.is_empty() {
                (queue.status, queue.idle_since) = (Status::Idle, self.round);
                continue;
            }
            queue.deficit += if is_spent { quantum } else { 0 };
            // A flow that went first and ran empty passes through the bulk list. Otherwise it could
            // keep its priority by sending at just the right rate (RFC 8290, section 4.2).
            if is_spent || status != Status::Bulk {
                self.append(Status::Bulk, queues, index);
            } else {
                queue.status = Status::Idle;
            }
        }
    }

    /// Makes every queue idle. Call it when the lane has run empty. No flow has then taken
    /// anything from another, so all get their full credit.
    #[inline]
    pub fn release_all(&mut self, queues: &mut [Queue]) {
        let (ended, round) = (self.round, self.round.wrapping_add(ROUNDS_TO_REFILL));
        for list in std::mem::replace(self, Self { round, ..Self::new(self.sparseness) }).lists {
            let mut index = list.head;
            while let Some(queue) = queues.get_mut(index as usize) {
                (queue.status, queue.idle_since, index) = (Status::Idle, ended, queue.next);
            }
        }
    }
}
