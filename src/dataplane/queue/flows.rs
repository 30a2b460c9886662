//! The flow queues of one class, and the hash table that finds a flow's queue (RFC 8290).
//!
//! Each flow belongs to a lane, and each lane has its own round robin, a [`Drr`]. The
//! [`Scheduler`](super::Scheduler) chooses which lane is served.
//!
//! The table is set-associative, like a CPU's cache: a flow's hash selects a *set*, and the flow
//! may have any of the set's *ways*. A flood of new flows cannot take the queue of a flow that is
//! in use.

use prefetch_index::prefetch_index;

use super::{
    Backlog,
    drr::{Drr, Queue, Sparseness, Status},
    store::{Fifo, Store},
};
use crate::base::units::{Duration, Instant};

/// The queues in one set. With eight, two flows rarely have to share a queue, and a set fills one
/// cache line.
const WAYS: usize = 8;
/// A flow that has been silent for this long may lose its queue to a new flow.
pub(crate) const FLOW_TIMEOUT: Duration = Duration::from_secs(2);

/// Something that waits in a queue.
pub(crate) trait QueueItem {
    fn bytes(&self) -> u32;
    fn arrived(&self) -> Instant;
}

/// The queue from which an item has been taken, and the bytes that are left in it and in all queues.
#[derive(Clone, Copy)]
pub(crate) struct Remainder {
    pub queue: u32,
    pub flow_bytes: u32,
    pub all_bytes: u64,
}

/// Whether the limit on the new flows that wait for their first turn applies. It is waived for
/// packets that a reload moves from another pipeline, since their flows only seem to be new.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NewFlowLimit {
    Enforced,
    Waived,
}

/// One bucket of the hash table.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set {
    /// For each way, the [`tag`] of its flow and the index of its queue. Both are zero until the
    /// way is first used.
    tags: [u32; WAYS],
    queues: [u32; WAYS],
}

/// The queue from which a packet is dropped when the class is full.
struct Longest {
    index: usize,
    bytes: u32,
}

/// Queues of `T`, one for each flow.
pub(crate) struct FlowQueues<T> {
    store: Store<T>,
    /// First a shared queue for each lane, for the flows that get none of their own. The flows' own
    /// queues follow. They are added as needed, so that a few flows touch little memory.
    queues: Vec<Queue>,
    sets: Vec<Set>,
    lanes: Vec<Drr>,
    /// How many of those there are from [`Self::prepare`] on.
    set_count: usize,
    lane_count: usize,
    sparseness: Sparseness,
    /// The most new flows that may wait for their first turn in one lane. Further ones use the
    /// lane's shared queue.
    max_new_flows: u32,
    /// Updated only when a queue grows, so after departures another queue may be longer.
    longest: Longest,
    bytes: u64,
    packets: usize,
    /// The queues that have packets.
    busy: usize,
}

impl<T: QueueItem> FlowQueues<T> {
    /// Room for `packets` packets in `flows` queues. With no flows, each lane is one queue.
    pub fn new(packets: usize, flows: usize, lanes: usize, sparseness: Sparseness) -> Self {
        let sets = flows.div_ceil(WAYS);
        Self {
            store: Store::new(packets),
            queues: Vec::with_capacity(lanes + sets * WAYS),
            sets: Vec::with_capacity(sets),
            lanes: Vec::with_capacity(lanes),
            set_count: sets,
            lane_count: lanes,
            sparseness,
            max_new_flows: (packets / 2).max(WAYS) as u32,
            longest: Longest { index: 0, bytes: 0 },
            bytes: 0,
            packets: 0,
            busy: 0,
        }
    }

    /// Fills the tables. Call it before the first item, so that an idle class touches no memory.
    pub fn prepare(&mut self) {
        self.queues.extend((0..self.lane_count).map(Queue::new));
        self.sets.resize(self.set_count, Set::default());
        self.lanes.resize(self.lane_count, Drr::new(self.sparseness));
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    #[inline]
    pub fn packets(&self) -> usize {
        self.packets
    }

    pub fn busy(&self) -> usize {
        self.busy
    }

    #[inline]
    pub fn backlog(&self, lane: usize) -> Backlog {
        if self.lanes[lane].packets == 0 { Backlog::Empty } else { Backlog::Waiting }
    }

    /// Every item, in no particular order.
    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.store.items()
    }

    /// The queues so far, by their indices.
    pub fn queues(&self) -> &[Queue] {
        &self.queues
    }

    pub fn queues_mut(&mut self) -> &mut [Queue] {
        &mut self.queues
    }

    /// The most queues that there will be.
    pub fn max_queues(&self) -> usize {
        self.lane_count + self.set_count * WAYS
    }

    #[inline(always)]
    pub fn queue_mut(&mut self, index: usize) -> &mut Queue {
        &mut self.queues[index]
    }

    #[inline(always)]
    fn set_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.sets.len() as u64) >> 32) as usize
    }

    /// The index of the queue of the flow with this `hash`, if it has one. A class without flow
    /// queues gives the lane's shared queue. The result is valid until the next [`Self::assign`].
    #[inline(always)]
    pub fn find(&self, lane: usize, hash: u64) -> Option<usize> {
        let Some(set) = self.sets.get(self.set_of(hash)) else { return Some(lane) };
        // All ways are compared without a branch, since the end of a search would be mispredicted.
        let tag = tag(lane, hash);
        let index = (0..WAYS)
            .fold(0, |found, way| found | if set.tags[way] == tag { set.queues[way] } else { 0 });
        (index != 0).then_some(index as usize)
    }

    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        prefetch_index(&self.queues, index);
    }

    /// Whether the queue with this `index` belongs to `lane`. [`Self::find`] can return a queue of
    /// another lane, if that queue's flow has the same tag.
    #[inline(always)]
    pub fn is_of_lane(&self, index: usize, lane: usize) -> bool {
        self.queues.get(index).is_some_and(|queue| usize::from(queue.lane) == lane)
    }

    /// Gives a queue to a flow that has none, and returns its index. `None` means that the flow
    /// must use the lane's shared queue.
    #[inline(never)]
    pub fn assign(
        &mut self,
        lane: usize,
        hash: u64,
        new_flow_limit: NewFlowLimit,
        now: Instant,
    ) -> Option<usize> {
        let (set, tag) = (self.set_of(hash), tag(lane, hash));
        let set = &mut self.sets[set];
        let has_too_many_new = new_flow_limit == NewFlowLimit::Enforced
            && self.lanes[lane].new_flows >= self.max_new_flows;
        if has_too_many_new || set.tags.contains(&tag) {
            return None;
        }
        let way = match set.queues.iter().position(|&index| index == 0) {
            Some(way) => {
                set.queues[way] = self.queues.len() as u32;
                self.queues.push(Queue::new(lane));
                way
            }
            None => way_to_evict(set.queues.map(|index| &self.queues[index as usize]), now)?,
        };
        let index = set.queues[way] as usize;
        (set.tags[way], self.queues[index]) = (tag, Queue::new(lane));
        self.lanes[lane].admit(&mut self.queues, index);
        Some(index)
    }

    /// Counts a packet that need not wait for the queue with this `index`, which may just have been
    /// assigned. Its lane must be empty.
    #[inline]
    pub fn pass_first(&mut self, index: usize, bytes: u32, now: Instant) {
        let queue = &mut self.queues[index];
        queue.count_passed(bytes, now);
        if queue.status == Status::New {
            queue.is_established = false;
            self.lanes[usize::from(queue.lane)].release_all(&mut self.queues);
        }
    }

    /// The same for the flow with this `hash`, if it has a queue. Returns the index of that.
    #[inline(always)]
    pub fn pass(&mut self, lane: usize, hash: u64, bytes: u32, now: Instant) -> Option<usize> {
        let index = self.find(lane, hash)?;
        let queue = self.queues.get_mut(index).filter(|queue| usize::from(queue.lane) == lane)?;
        queue.count_passed(bytes, now);
        Some(index)
    }

    /// Appends each of `items` to the queue with its index, which must be of `lane`.
    #[inline(always)]
    pub fn push_all(
        &mut self,
        lane: usize,
        items: impl IntoIterator<Item = (usize, T)>,
        now: Instant,
    ) {
        let (queues, drr) = (&mut self.queues[..], &mut self.lanes[lane]);
        let (mut count, mut bytes) = (0, 0);
        for (index, item) in items {
            let queue = &mut queues[index];
            (count, bytes) = (count + 1, bytes + item.bytes());
            self.busy += usize::from(queue.packets.is_empty());
            (queue.bytes, queue.last_used) = (queue.bytes + item.bytes(), now);
            self.store.push(&mut queue.packets, item);
            queue.is_established = queue.status != Status::New;
            if queue.bytes > self.longest.bytes {
                self.longest = Longest { index, bytes: queue.bytes };
            }
            if queue.status == Status::Idle {
                drr.wake(queues, index);
            }
        }
        drr.packets += count;
        self.packets += count as usize;
        self.bytes += u64::from(bytes);
    }

    /// Dequeues the items of `lane` in round-robin order, until it is empty or `take` returns false.
    #[inline(always)]
    pub fn serve(&mut self, lane: usize, now: Instant, mut take: impl FnMut(T, Remainder) -> bool) {
        let (queues, drr) = (&mut self.queues[..], &mut self.lanes[lane]);
        let (waiting, mut wants_more) = (drr.packets, true);
        while wants_more
            && drr.packets > 0
            && let Some(index) = drr.next_queue(queues)
        {
            // The next queue was prefetched one turn ago, so it can be read now. One of its packets
            // is prefetched for each that leaves this queue.
            let mut coming = Fifo::EMPTY;
            if let Some(next) = queues.get(queues[index].next as usize) {
                coming = next.packets;
                self.store.prefetch(coming);
                prefetch_index(&*queues, next.next as usize);
            }
            // The turn is counted in registers, and the queue is told at its end.
            let queue = &mut queues[index];
            let (mut packets, mut count, mut bytes) = (queue.packets, 0, 0);
            let (mut last_bytes, mut last_arrived) = (0, now);
            while wants_more
                && (bytes as i32) < queue.deficit
                && let Some(item) = self.store.pop(&mut packets)
            {
                coming = self.store.prefetch_rest(coming);
                (last_bytes, last_arrived) = (item.bytes(), item.arrived());
                (count, bytes) = (count + 1, bytes + last_bytes);
                let (flow_bytes, all_bytes) = (queue.bytes - bytes, self.bytes - u64::from(bytes));
                wants_more = take(item, Remainder { queue: index as u32, flow_bytes, all_bytes });
            }
            queue.count_sent(count, bytes, now - last_arrived);
            (queue.packets, queue.bytes) = (packets, queue.bytes - bytes);
            queue.deficit -= bytes as i32;
            self.bytes -= u64::from(bytes);
            self.busy -= usize::from(packets.is_empty());
            drr.packets -= count;
            let status = queue.status;
            drr.end_turn(queues, status, last_bytes);
        }
        self.packets -= (waiting - drr.packets) as usize;
        self.note_departures(lane);
    }

    /// See [`Drr::yield_turn`].
    pub fn yield_turn(&mut self, index: usize) {
        self.lanes[usize::from(self.queues[index].lane)].yield_turn(&mut self.queues, index);
    }

    /// Takes the oldest item of the longest queue, to make room after a push.
    pub fn pop_longest(&mut self) -> Option<(T, &mut Queue)> {
        self.pop_if(self.longest.index, |_| true)
    }

    /// Takes the oldest item of the queue with this `index` out of turn, if it `is_wanted`.
    #[inline]
    pub fn pop_if(
        &mut self,
        index: usize,
        is_wanted: impl FnOnce(&T) -> bool,
    ) -> Option<(T, &mut Queue)> {
        let queue = &mut self.queues[index];
        self.store.first(queue.packets).filter(|item| is_wanted(item))?;
        let (item, lane) = (self.store.pop(&mut queue.packets)?, usize::from(queue.lane));
        queue.bytes -= item.bytes();
        self.bytes -= u64::from(item.bytes());
        self.packets -= 1;
        self.busy -= usize::from(queue.packets.is_empty());
        self.lanes[lane].packets -= 1;
        self.note_departures(lane);
        Some((item, &mut self.queues[index]))
    }

    #[inline(always)]
    fn note_departures(&mut self, lane: usize) {
        self.longest.bytes = self.queues[self.longest.index].bytes;
        if self.backlog(lane) == Backlog::Empty {
            // An empty lane is not served, so its queues would otherwise stay in their lists and
            // could not be given to other flows.
            self.lanes[lane].release_all(&mut self.queues);
        }
    }
}

/// Chooses the way of a full set that a new flow takes over: the idle one that was used least
/// recently. A flow is protected if it is established and has sent within [`FLOW_TIMEOUT`].
fn way_to_evict(queues: [&Queue; WAYS], now: Instant) -> Option<usize> {
    let is_protected = |queue: &Queue| queue.is_established && now - queue.last_used < FLOW_TIMEOUT;
    let idle = queues.iter().enumerate().filter(|(_, queue)| queue.status == Status::Idle);
    let (way, oldest) = idle.min_by_key(|(_, queue)| (is_protected(queue), queue.last_used))?;
    // A protected flow is evicted only from a set that holds no new flow. So a flood of new flows
    // takes at most one way from protected flows, and then keeps reusing it.
    (!is_protected(oldest) || queues.iter().all(|queue| queue.is_established)).then_some(way)
}

/// Identifies a flow within its set. It is never zero, which marks an unused way.
#[inline(always)]
fn tag(lane: usize, hash: u64) -> u32 {
    hash as u32 ^ (lane as u32) << 1 | 1
}
