//! Flow queues, served by deficit round robin with priority for sparse flows (RFC 8290,
//! section 4).
//!
//! Each flow belongs to a lane, and each lane has its own round. Which lane is served is the
//! [`Scheduler`](super::Scheduler)'s choice.
//!
//! In the RFC every unknown flow goes first, so a flood of them starves all others. Here their
//! first turns come out of one allowance, and they cannot take the queue of a flow in use.

use super::{
    round::{Place, Queue, Round},
    store::Store,
};
use crate::units::{Duration, Instant};

/// A flow may take any of this many queues, so that two flows rarely have to share one.
const WAYS: usize = 8;
/// A flow that has been silent for this long has no claim to its queue.
pub(crate) const FLOW_TIMEOUT: Duration = Duration::from_secs(2);

/// Something that waits in a queue.
pub(crate) trait Weighed {
    fn bytes(&self) -> u32;
}

/// Queues of `T`.
pub(crate) struct FlowQueues<T> {
    store: Store<T>,
    /// The hashed queues, then one for each lane that flows share when they find no other.
    queues: Box<[Queue]>,
    /// Which flow has each hashed queue. Kept apart, so that a search reads one cache line.
    tags: Box<[[u32; WAYS]]>,
    rounds: Box<[Round]>,
    /// The most strangers that wait for their first turn in one lane.
    stranger_limit: u32,
    /// The longest queue, as far as arrivals have shown.
    longest: usize,
    bytes: u64,
    packets: usize,
}

impl<T: Weighed> FlowQueues<T> {
    /// Room for `packets` packets in `flows` queues. With no flows, each lane is one queue.
    pub fn new(packets: usize, flows: usize, lanes: usize) -> Self {
        let sets = flows.div_ceil(WAYS);
        let hashed = (0..sets * WAYS).map(|_| Queue::new(0));
        Self {
            store: Store::new(packets),
            queues: hashed.chain((0..lanes).map(Queue::new)).collect(),
            tags: vec![[0; WAYS]; sets].into(),
            rounds: vec![Round::EMPTY; lanes].into(),
            stranger_limit: (packets / 2).max(WAYS) as u32,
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

    /// Every item, in no particular order.
    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.store.items()
    }

    /// All queues, by their indices. The first [`Self::hashed`] belong to one flow each.
    pub fn queues(&self) -> &[Queue] {
        &self.queues
    }

    #[inline]
    pub fn hashed(&self) -> usize {
        self.tags.len() * WAYS
    }

    #[inline]
    fn set_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.tags.len() as u64) >> 32) as usize
    }

    /// The queue that the flow with this `hash` has, which for a lane without flows is its only one.
    #[inline(always)]
    pub fn find(&self, lane: usize, hash: u64) -> Option<usize> {
        let set = self.set_of(hash);
        let Some(tags) = self.tags.get(set) else { return Some(lane) };
        // All ways are compared at once, since a search would mispredict its end.
        let tag = tag(lane, hash);
        let matches = (0..WAYS).fold(0_u32, |mask, way| mask | u32::from(tags[way] == tag) << way);
        let index = set * WAYS + matches.trailing_zeros() as usize;
        (matches != 0 && usize::from(self.queues[index].lane) == lane).then_some(index)
    }

    /// Gives a queue to a flow that has none. The error is the queue that it must share instead.
    #[inline(never)]
    pub fn assign(&mut self, lane: usize, hash: u64, now: Instant) -> Result<usize, usize> {
        let (set, shared) = (self.set_of(hash), self.hashed() + lane);
        if self.rounds[lane].strangers >= self.stranger_limit {
            return Err(shared);
        }
        let queues = &mut self.queues[set * WAYS..][..WAYS];
        let has_claim = |queue: &Queue| queue.has_returned && now - queue.last_used < FLOW_TIMEOUT;
        let idle = queues.iter().enumerate().filter(|(_, queue)| queue.place == Place::Idle);
        let (way, oldest) =
            idle.min_by_key(|(_, queue)| (has_claim(queue), queue.last_used)).ok_or(shared)?;
        // Strangers take turns at their own ways, however many of them come.
        if has_claim(oldest) && queues.iter().any(|queue| !queue.has_returned) {
            return Err(shared);
        }
        self.tags[set][way] = tag(lane, hash);
        queues[way] = Queue::new(lane);
        self.rounds[lane].admit(&mut self.queues, set * WAYS + way);
        Ok(set * WAYS + way)
    }

    /// Appends `item` to the queue with this `index`.
    #[inline(always)]
    pub fn push(&mut self, index: usize, item: T, now: Instant) {
        let (longest, bytes) = (self.queues[self.longest].bytes, item.bytes());
        let queue = &mut self.queues[index];
        let round = &mut self.rounds[usize::from(queue.lane)];
        self.store.push(&mut queue.packets, item);
        (queue.bytes, queue.last_used) = (queue.bytes + bytes, now);
        queue.has_returned = queue.place != Place::Stranger;
        round.packets += 1;
        self.bytes += u64::from(bytes);
        self.packets += 1;
        self.longest = if queue.bytes > longest { index } else { self.longest };
        if queue.place == Place::Idle {
            round.wake(&mut self.queues, index);
        }
    }

    /// The queue whose turn it is in `lane`. It lasts while [`Queue::has_turn`], or until a push.
    #[inline(always)]
    pub fn turn(&mut self, lane: usize) -> Option<usize> {
        self.rounds[lane].turn(&mut self.queues)
    }

    /// The queue that pays when there is no more room.
    pub fn longest(&self) -> usize {
        self.longest
    }

    /// Takes the oldest item of the queue with this `index`.
    #[inline(always)]
    pub fn pop(&mut self, index: usize) -> Option<(T, &mut Queue)> {
        let queue = &mut self.queues[index];
        let item = self.store.pop(&mut queue.packets)?;
        queue.bytes -= item.bytes();
        self.bytes -= u64::from(item.bytes());
        self.packets -= 1;

        let round = &mut self.rounds[usize::from(queue.lane)];
        round.packets -= 1;
        if round.packets == 0 {
            // An empty lane is not served, so its round would never release its queues.
            round.release_all(&mut self.queues);
        }
        Some((item, &mut self.queues[index]))
    }
}

/// Never zero, which is the tag of a way that no flow has had.
#[inline(always)]
fn tag(lane: usize, hash: u64) -> u32 {
    hash as u32 ^ (lane as u32) << 1 | 1
}
