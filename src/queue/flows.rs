//! Flow queues, served by deficit round robin with priority for sparse flows (RFC 8290,
//! section 4).
//!
//! Each flow belongs to a lane, and each lane has its own round. Which lane is served is the
//! [`Scheduler`](super::Scheduler)'s choice.

use super::store::{Fifo, NONE, Store};

/// A flow may take any of this many queues, so that two flows rarely have to share one.
const WAYS: usize = 8;
/// The bytes that a flow may send in one turn: a full-size frame.
const QUANTUM: i32 = 1514;

struct Queue<S> {
    packets: Fifo,
    bytes: u32,
    deficit: i32,
    /// The next queue in the same list of a round.
    next: u32,
    lane: u32,
    is_in_round: bool,
    state: S,
}

impl<S: Default> Queue<S> {
    fn new(lane: usize) -> Self {
        Self {
            packets: Fifo::EMPTY,
            bytes: 0,
            deficit: 0,
            next: NONE,
            lane: lane as u32,
            is_in_round: false,
            state: S::default(),
        }
    }
}

/// A list of queues, linked through [`Queue::next`].
#[derive(Clone, Copy)]
struct List {
    head: u32,
    tail: u32,
}

impl List {
    const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline]
    fn push<S>(&mut self, queues: &mut [Queue<S>], index: usize) {
        queues[index].next = NONE;
        match self.head {
            NONE => self.head = index as u32,
            _ => queues[self.tail as usize].next = index as u32,
        }
        self.tail = index as u32;
    }

    #[inline]
    fn pop<S>(&mut self, queues: &[Queue<S>]) -> Option<usize> {
        let next = queues.get(self.head as usize)?.next;
        Some(std::mem::replace(&mut self.head, next) as usize)
    }
}

#[derive(Clone, Copy)]
struct Round {
    new: List,
    old: List,
    packets: u32,
}

/// A packet that was taken out, and what is left of its flow.
pub(crate) struct Taken<'a, T, S> {
    pub item: T,
    pub lane: usize,
    pub flow_bytes: u32,
    pub flow_state: &'a mut S,
    deficit: &'a mut i32,
}

impl<T, S> Taken<'_, T, S> {
    /// Counts `bytes` against the flow's turn. A dropped packet is not charged.
    #[inline]
    pub fn charge(&mut self, bytes: u32) {
        *self.deficit -= bytes as i32;
    }
}

/// Queues of `T`, with a marker's state `S` for each flow.
pub(crate) struct FlowQueues<T, S> {
    store: Store<(T, u32)>,
    /// The hashed queues, then one for each lane that flows share when they find no other.
    queues: Box<[Queue<S>]>,
    /// Which flow has each hashed queue. Kept apart, so that a search reads one cache line.
    tags: Box<[[u32; WAYS]]>,
    rounds: Box<[Round]>,
    /// The longest queue, as far as arrivals have shown.
    longest: usize,
    bytes: u64,
    packets: usize,
}

impl<T, S: Default> FlowQueues<T, S> {
    /// Room for `packets` packets in `flows` queues. With no flows, each lane is one queue.
    pub fn new(packets: usize, flows: usize, lanes: usize) -> Self {
        let sets = flows.div_ceil(WAYS);
        let hashed = (0..sets * WAYS).map(|_| Queue::new(0));
        Self {
            store: Store::new(packets),
            queues: hashed.chain((0..lanes).map(Queue::new)).collect(),
            tags: vec![[0; WAYS]; sets].into(),
            rounds: vec![Round { new: List::EMPTY, old: List::EMPTY, packets: 0 }; lanes].into(),
            longest: 0,
            bytes: 0,
            packets: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    #[inline]
    pub fn packets(&self) -> usize {
        self.packets
    }

    #[inline]
    pub fn is_lane_empty(&self, lane: usize) -> bool {
        self.rounds[lane].packets == 0
    }

    /// Every item with its bytes, in no particular order.
    pub fn items(&self) -> impl Iterator<Item = &(T, u32)> {
        self.store.items()
    }

    /// Appends `item`, of `bytes` bytes, to the flow with this `hash`.
    #[inline]
    pub fn push(&mut self, lane: usize, hash: u64, item: T, bytes: u32) {
        let index = self.find(lane, hash).unwrap_or(self.tags.len() * WAYS + lane);
        let (queue, round) = (&mut self.queues[index], &mut self.rounds[lane]);
        self.store.push(&mut queue.packets, (item, bytes));
        queue.bytes += bytes;
        round.packets += 1;
        self.bytes += u64::from(bytes);
        self.packets += 1;
        if !std::mem::replace(&mut queue.is_in_round, true) {
            queue.deficit = QUANTUM;
            round.new.push(&mut self.queues, index);
        }
        if self.queues[index].bytes > self.queues[self.longest].bytes {
            self.longest = index;
        }
    }

    /// The queue that the flow already has, or else an idle one in its set.
    #[inline]
    fn find(&mut self, lane: usize, hash: u64) -> Option<usize> {
        let set = (((hash >> 32) * self.tags.len() as u64) >> 32) as usize;
        let (tags, tag) = (self.tags.get_mut(set)?, hash as u32);
        let queues = &mut self.queues[set * WAYS..][..WAYS];
        let own = (0..WAYS).find(|&way| tags[way] == tag && queues[way].lane == lane as u32);
        let way = own.or_else(|| {
            let way = queues.iter().position(|queue| !queue.is_in_round)?;
            (tags[way], queues[way]) = (tag, Queue::new(lane));
            Some(way)
        })?;
        Some(set * WAYS + way)
    }

    /// Takes the packet whose turn it is in `lane`.
    #[inline]
    pub fn pop(&mut self, lane: usize) -> Option<Taken<'_, T, S>> {
        let round = &mut self.rounds[lane];
        loop {
            let is_new = round.new.head != NONE;
            let list = if is_new { &mut round.new } else { &mut round.old };
            let index = list.head as usize;
            let queue = self.queues.get_mut(index)?;
            if queue.deficit > 0 && !queue.packets.is_empty() {
                return self.take(index);
            }
            // A new flow that runs empty passes through the old list, or it could keep its
            // priority by sending at just the right pace (RFC 8290, section 4.2).
            queue.is_in_round = queue.deficit <= 0 || is_new;
            if queue.deficit <= 0 {
                queue.deficit += QUANTUM;
            }
            let stays = queue.is_in_round;
            list.pop(&self.queues);
            if stays {
                round.old.push(&mut self.queues, index);
            }
        }
    }

    /// Takes the oldest packet of the longest queue, to make room after a push.
    pub fn pop_longest(&mut self) -> Option<Taken<'_, T, S>> {
        self.take(self.longest)
    }

    #[inline]
    fn take(&mut self, index: usize) -> Option<Taken<'_, T, S>> {
        let queue = &mut self.queues[index];
        let (item, bytes) = self.store.pop(&mut queue.packets)?;
        queue.bytes -= bytes;
        self.bytes -= u64::from(bytes);
        self.packets -= 1;

        let lane = queue.lane as usize;
        let round = &mut self.rounds[lane];
        round.packets -= 1;
        if round.packets == 0 {
            // An empty lane is not served, so its round would never release these queues.
            for list in [&mut round.new, &mut round.old] {
                while let Some(idle) = list.pop(&self.queues) {
                    self.queues[idle].is_in_round = false;
                }
            }
        }
        let Queue { bytes, state, deficit, .. } = &mut self.queues[index];
        Some(Taken { item, lane, flow_bytes: *bytes, flow_state: state, deficit })
    }
}
