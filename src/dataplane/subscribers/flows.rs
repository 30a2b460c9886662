//! The packets of all circuits, in a queue for each flow. Hosts share equally and each host's flows
//! share its part, by deficit round robin. A flow that has not used up its turn goes first.
//!
//! A pipeline's flow queues are a table of a fixed size, and a table for each of 20,000 circuits
//! would take gigabytes. Here a flow has a queue only while it has packets, from a pool for all
//! circuits. Most circuits have one such flow or none, so a [`FlowQueue`] points to its first flow
//! and counts its first host itself, and only further ones are entered in hash tables.

use std::{
    collections::HashMap,
    hash::{BuildHasherDefault, Hasher},
};

use prefetch_index::prefetch_index;

use super::{
    list::{Links, List},
    scheduler::QUANTUM,
};
use crate::dataplane::queue::{
    QueueItem,
    store::{Fifo, Store},
};

/// The most flows in one class of a circuit, as in CAKE.
const FLOW_LIMIT: usize = 1024;
/// A flow stays until its next turn after it has run empty, so there are more flows than packets.
/// A class may have this many for each packet, and these spare ones, so that a flood of new flows
/// into one circuit cannot use up the pool.
const FLOWS_PER_PACKET: usize = 2;
const SPARE_FLOWS: usize = 8;
/// A shorter packet, as of a ping or a game, goes even ahead of the other sparse flows.
const LIGHT_BYTES: u32 = 300;
const NONE: u32 = u32::MAX;

/// For keys that are keyed hashes already.
#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().map_or(0, |&bytes| u64::from_ne_bytes(bytes));
    }
}

type Map<T> = HashMap<u64, T, BuildHasherDefault<Identity>>;

/// The flows of one class of one circuit.
#[derive(Clone)]
pub(super) struct FlowQueue {
    /// All of them, in the order of their turns.
    round: List,
    /// Those among them that were empty, and can pay for a packet that has come.
    sparse: List,
    /// The flow that found the class empty, while it lasts, and its host.
    first_flow: u32,
    first_host: u64,
    first_host_flows: u16,
    hosts: u16,
    flows: u16,
    /// Updated only when a queue grows, so after departures another may be longer.
    longest: u32,
    pub packets: u32,
}

impl FlowQueue {
    pub const EMPTY: Self = Self {
        round: List::EMPTY,
        sparse: List::EMPTY,
        first_flow: NONE,
        first_host: 0,
        first_host_flows: 0,
        hosts: 0,
        flows: 0,
        longest: NONE,
        packets: 0,
    };

    /// The flow whose turn it probably is.
    #[inline(always)]
    fn next_flow(&self) -> Option<u32> {
        self.sparse.first().or(self.round.first())
    }
}

#[derive(Clone)]
#[repr(align(64))]
struct Flow {
    key: u64,
    host: u64,
    packets: Fifo,
    bytes: u32,
    /// The bytes that it may still send in this round.
    deficit: i32,
    is_sparse: bool,
    /// Whether its marker has state for it.
    is_watched: bool,
}

/// An item that has been taken from its queue.
pub(super) struct Taken<T> {
    pub item: T,
    /// The index of its flow, which no other gets before the next push.
    pub flow: u32,
    /// The bytes that are left in that flow's queue.
    pub flow_backlog: u32,
}

pub(super) struct FlowPool<T> {
    store: Store<T>,
    flows: Vec<Flow>,
    /// The flows that are not in use. The one that was freed last is still in the cache.
    free: Vec<u32>,
    round_links: Links,
    sparse_links: Links,
    /// The most flows that are not the first of their class.
    further_limit: usize,
    by_key: Map<u32>,
    flows_of_host: Map<u16>,
}

impl<T: QueueItem> FlowPool<T> {
    /// A pool that does not allocate while it holds at most so many `packets`.
    pub fn new(packets: usize) -> Self {
        // Each packet may find its class empty, and must then get a flow.
        let further_limit = FLOWS_PER_PACKET * packets;
        let flows = packets + further_limit;
        // A map that is at most half full cleans itself up in place, and does not grow.
        let entries = 2 * (further_limit + 1);
        Self {
            store: Store::new(packets),
            flows: Vec::with_capacity(flows),
            free: Vec::with_capacity(flows),
            round_links: Links::new(flows),
            sparse_links: Links::new(flows),
            further_limit,
            by_key: Map::with_capacity_and_hasher(entries, <_>::default()),
            flows_of_host: Map::with_capacity_and_hasher(entries, <_>::default()),
        }
    }

    /// Flows' indices are below this.
    pub fn capacity(&self) -> usize {
        self.flows.capacity()
    }

    /// The first of the steps that bring the next items of `queue` into the cache.
    #[inline(always)]
    pub fn prefetch_flow(&self, queue: &FlowQueue) {
        prefetch_index(&self.flows, queue.next_flow().unwrap_or(0) as usize);
    }

    /// Each `place` needs the step for the one before.
    #[inline(always)]
    pub fn prefetch_item(&self, queue: &FlowQueue, place: usize) {
        if let Some(index) = queue.next_flow() {
            self.store.prefetch_later(self.flows[index as usize].packets, place);
        }
    }

    /// The step after [`Self::prefetch_flow`] for an item that is to be appended.
    #[inline(always)]
    pub fn prefetch_last_item(&self, queue: &FlowQueue) {
        if let Some(index) = queue.next_flow() {
            self.store.prefetch_last(self.flows[index as usize].packets);
        }
    }

    /// Appends `item` to the queue of the flow `key`.
    #[inline(always)]
    pub fn push(&mut self, queue: &mut FlowQueue, key: u64, host: u64, item: T) {
        let index = match self.flows.get(queue.first_flow as usize) {
            Some(first) if first.key == key => queue.first_flow,
            _ if queue.flows == 0 => self.open(queue, key, host),
            _ => self.find_or_open(queue, key, host),
        };
        let flow = &mut self.flows[index as usize];
        let can_pay = flow.deficit >= item.bytes().min(QUANTUM) as i32;
        if queue.flows > 1 && flow.bytes == 0 && can_pay && !flow.is_sparse {
            flow.is_sparse = true;
            match item.bytes() < LIGHT_BYTES {
                true => self.sparse_links.push_front(&mut queue.sparse, index),
                false => self.sparse_links.push(&mut queue.sparse, index),
            }
        }
        flow.bytes += item.bytes();
        self.store.push(&mut flow.packets, item);
        if flow.bytes > self.longest_bytes(queue) {
            queue.longest = index;
        }
        queue.packets += 1;
    }

    /// A flow that gets no queue of its own joins that of the last flow in the round.
    #[inline(never)]
    fn find_or_open(&mut self, queue: &mut FlowQueue, key: u64, host: u64) -> u32 {
        let limit = FLOW_LIMIT.min(FLOWS_PER_PACKET * queue.packets as usize + SPARE_FLOWS);
        let is_full = usize::from(queue.flows) >= limit || self.by_key.len() == self.further_limit;
        let shared = queue.round.last().filter(|_| is_full);
        self.by_key.get(&key).copied().or(shared).unwrap_or_else(|| self.open(queue, key, host))
    }

    #[inline(always)]
    fn open(&mut self, queue: &mut FlowQueue, key: u64, host: u64) -> u32 {
        let (packets, deficit) = (Fifo::EMPTY, QUANTUM as i32);
        let flow =
            Flow { key, host, packets, bytes: 0, deficit, is_sparse: false, is_watched: false };
        let index = self.free.pop().unwrap_or_else(|| {
            self.flows.push(flow.clone());
            self.flows.len() as u32 - 1
        });
        self.flows[index as usize] = flow;
        if queue.flows == 0 {
            (queue.first_flow, queue.first_host) = (index, host);
        } else {
            self.by_key.insert(key, index);
        }
        let of_host = match host == queue.first_host {
            true => &mut queue.first_host_flows,
            false => self.flows_of_host.entry(host).or_default(),
        };
        queue.hosts += u16::from(*of_host == 0);
        *of_host += 1;
        queue.flows += 1;
        self.round_links.push(&mut queue.round, index);
        index
    }

    /// Frees an empty flow that is in no list.
    #[inline(always)]
    fn close(&mut self, queue: &mut FlowQueue, index: u32) {
        let Flow { key, host, .. } = self.flows[index as usize];
        if index == queue.first_flow {
            queue.first_flow = NONE;
        } else {
            self.by_key.remove(&key);
        }
        let left = self.host_flows(queue, host) - 1;
        match left {
            _ if host == queue.first_host => queue.first_host_flows = left,
            0 => _ = self.flows_of_host.remove(&host),
            _ => _ = self.flows_of_host.insert(host, left),
        }
        queue.hosts -= u16::from(left == 0);
        queue.flows -= 1;
        queue.longest = if queue.longest == index { NONE } else { queue.longest };
        self.free.push(index);
    }

    #[inline(always)]
    fn host_flows(&self, queue: &FlowQueue, host: u64) -> u16 {
        match host == queue.first_host {
            true => queue.first_host_flows,
            false => self.flows_of_host.get(&host).copied().unwrap_or(0),
        }
    }

    /// One of this many parts of `queue` is due to a flow of `host`.
    #[inline(always)]
    fn parts(&self, queue: &FlowQueue, host: u64) -> u32 {
        match queue.hosts {
            0 | 1 => queue.flows.max(1).into(),
            hosts => u32::from(hosts) * u32::from(self.host_flows(queue, host).max(1)),
        }
    }

    /// The part of `queue` that a flow gets, if all that are in the round want more.
    #[inline(always)]
    pub fn share(&self, queue: &FlowQueue, flow: u32) -> f32 {
        1.0 / self.parts(queue, self.flows[flow as usize].host) as f32
    }

    /// The part of `queue` that another flow of the same hosts would get.
    #[inline(always)]
    pub fn share_of_newcomer(queue: &FlowQueue) -> f32 {
        1.0 / f32::from(queue.flows + 1)
    }

    /// The bytes that a flow of `host` earns in a round. The mean of all flows is [`QUANTUM`], so
    /// that a packet takes about one turn however they are spread over the hosts.
    #[inline(always)]
    fn quantum(&self, queue: &FlowQueue, host: u64) -> i32 {
        match queue.hosts {
            1 => QUANTUM as i32,
            _ => (QUANTUM * u32::from(queue.flows)).div_ceil(self.parts(queue, host)) as i32,
        }
    }

    /// Takes the next item of `queue`, unless that has more bytes than `credit`.
    #[inline(always)]
    pub fn pop(&mut self, queue: &mut FlowQueue, credit: u32) -> Option<Taken<T>> {
        loop {
            let index = queue.next_flow()?;
            let flow = &mut self.flows[index as usize];
            if flow.deficit > 0
                && let Some(bytes) = self.store.first(flow.packets).map(T::bytes)
            {
                if bytes > credit {
                    return None;
                }
                flow.deficit -= bytes as i32;
                return self.take(queue, index);
            }
            if self.sparse_links.pop(&mut queue.sparse).is_some() {
                flow.is_sparse = false;
                continue;
            }
            // An empty flow is forgotten only here, a round after its last turn and out of debt.
            // Otherwise it could go first each time by sending at just the right rate (RFC 8290,
            // section 4.2).
            self.round_links.pop(&mut queue.round);
            if flow.deficit > 0 {
                self.close(queue, index);
            } else {
                let host = flow.host;
                self.flows[index as usize].deficit += self.quantum(queue, host);
                self.round_links.push(&mut queue.round, index);
            }
        }
    }

    /// Takes the next item of a `flow` in `queue` out of turn, if it `is_wanted`.
    pub fn pop_if(
        &mut self,
        queue: &mut FlowQueue,
        flow: u32,
        is_wanted: impl FnOnce(&T) -> bool,
    ) -> Option<Taken<T>> {
        self.store.first(self.flows[flow as usize].packets).filter(|item| is_wanted(item))?;
        self.take(queue, flow)
    }

    #[inline(always)]
    pub fn longest_bytes(&self, queue: &FlowQueue) -> u32 {
        self.flows.get(queue.longest as usize).map_or(0, |flow| flow.bytes)
    }

    /// Takes the oldest item of the longest flow in `queue`.
    pub fn pop_longest(&mut self, queue: &mut FlowQueue) -> Option<T> {
        Some(self.take(queue, queue.longest)?.item)
    }

    #[inline(always)]
    fn take(&mut self, queue: &mut FlowQueue, index: u32) -> Option<Taken<T>> {
        let flow = self.flows.get_mut(index as usize)?;
        let item = self.store.pop(&mut flow.packets)?;
        flow.bytes -= item.bytes();
        let taken = Taken { item, flow: index, flow_backlog: flow.bytes };
        queue.packets -= 1;
        // An empty class is not served, so its flows would otherwise stay in their lists.
        if queue.packets == 0 {
            queue.sparse = List::EMPTY;
            while let Some(index) = self.round_links.pop(&mut queue.round) {
                self.close(queue, index);
            }
        }
        Some(taken)
    }

    /// Whether the marker has state for a flow. A new flow starts without.
    #[inline(always)]
    pub fn is_watched(&mut self, flow: u32) -> &mut bool {
        &mut self.flows[flow as usize].is_watched
    }
}
