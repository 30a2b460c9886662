//! The packets of all circuits, in a queue for each flow. Within a circuit, hosts share equally
//! and each host's flows share its part, and a flow that was idle goes first (RFC 8290).
//!
//! A pipeline's flow queues are a table of a fixed size, and a table for each of 20,000 circuits
//! would take gigabytes. Here a flow has a queue only while it has packets, from a pool for all
//! circuits. Most circuits have one such flow or none, so a circuit points to its first flow and
//! counts its first host itself, and only further ones are entered in hash tables.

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

/// The most flows in one circuit, as in CAKE.
const FLOW_LIMIT: usize = 1024;
/// A flow stays until its next turn after it has run empty, so there are more flows than packets.
/// A circuit may have this many for each packet, and these spare ones, so that a flood of new
/// flows into one circuit cannot use up the pool.
const FLOWS_PER_PACKET: usize = 2;
const SPARE_FLOWS: usize = 8;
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

/// One circuit's flows.
#[derive(Clone)]
pub(super) struct CircuitQueue {
    new: List,
    old: List,
    /// The flow that found the circuit empty, while it lasts, and its host.
    first_flow: u32,
    first_host: u64,
    first_host_flows: u16,
    hosts: u16,
    flows: u16,
    /// Updated only when a queue grows, so after departures another may be longer.
    longest: u32,
    pub packets: u32,
}

impl CircuitQueue {
    pub const EMPTY: Self = Self {
        new: List::EMPTY,
        old: List::EMPTY,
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
        self.new.first().or(self.old.first())
    }
}

#[derive(Clone)]
struct Flow {
    key: u64,
    host: u64,
    packets: Fifo,
    bytes: u32,
    /// The bytes that it may still send in this turn.
    deficit: i32,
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
    links: Links,
    /// The most flows that are not their circuit's first.
    further_limit: usize,
    by_key: Map<u32>,
    flows_of_host: Map<u16>,
}

impl<T: QueueItem> FlowPool<T> {
    /// A pool that does not allocate while it holds at most so many `packets`.
    pub fn new(packets: usize) -> Self {
        // Each packet may find its circuit empty, and must then get a flow.
        let further_limit = FLOWS_PER_PACKET * packets;
        let flows = packets + further_limit;
        // A map that is at most half full cleans itself up in place, and does not grow.
        Self {
            store: Store::new(packets),
            flows: Vec::with_capacity(flows),
            free: Vec::with_capacity(flows),
            links: Links::new(flows),
            further_limit,
            by_key: Map::with_capacity_and_hasher(2 * further_limit + 2, <_>::default()),
            flows_of_host: Map::with_capacity_and_hasher(2 * further_limit + 2, <_>::default()),
        }
    }

    /// Flows' indices are below this.
    pub fn capacity(&self) -> usize {
        self.flows.capacity()
    }

    /// The first of two steps that bring the circuit's next item into the cache.
    #[inline(always)]
    pub fn prefetch_flow(&self, queue: &CircuitQueue) {
        prefetch_index(&self.flows, queue.next_flow().unwrap_or(0) as usize);
    }

    #[inline(always)]
    pub fn prefetch_item(&self, queue: &CircuitQueue) {
        if let Some(index) = queue.next_flow() {
            self.store.prefetch(self.flows[index as usize].packets);
        }
    }

    /// Appends `item` to the queue of the flow `key`.
    #[inline(always)]
    pub fn push(&mut self, queue: &mut CircuitQueue, key: u64, host: u64, item: T) {
        let index = match self.flows.get(queue.first_flow as usize) {
            Some(first) if first.key == key => queue.first_flow,
            _ if queue.flows == 0 => self.open(queue, key, host),
            _ => self.find_or_open(queue, key, host),
        };
        let flow = &mut self.flows[index as usize];
        flow.bytes += item.bytes();
        self.store.push(&mut flow.packets, item);
        let bytes = flow.bytes;
        if self.flows.get(queue.longest as usize).is_none_or(|longest| bytes > longest.bytes) {
            queue.longest = index;
        }
        queue.packets += 1;
    }

    /// A flow that gets no queue of its own joins that of the circuit's last flow.
    #[inline(never)]
    fn find_or_open(&mut self, queue: &mut CircuitQueue, key: u64, host: u64) -> u32 {
        let limit = FLOW_LIMIT.min(FLOWS_PER_PACKET * queue.packets as usize + SPARE_FLOWS);
        let is_full = usize::from(queue.flows) >= limit || self.by_key.len() == self.further_limit;
        let shared = queue.old.last().or(queue.new.last()).filter(|_| is_full);
        self.by_key.get(&key).copied().or(shared).unwrap_or_else(|| self.open(queue, key, host))
    }

    #[inline(always)]
    fn open(&mut self, queue: &mut CircuitQueue, key: u64, host: u64) -> u32 {
        let (packets, deficit) = (Fifo::EMPTY, QUANTUM as i32);
        let flow = Flow { key, host, packets, bytes: 0, deficit, is_watched: false };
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
        self.links.push(&mut queue.new, index);
        index
    }

    /// Frees an empty flow that is in no list.
    #[inline(always)]
    fn close(&mut self, queue: &mut CircuitQueue, index: u32) {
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
    fn host_flows(&self, queue: &CircuitQueue, host: u64) -> u16 {
        match host == queue.first_host {
            true => queue.first_host_flows,
            false => self.flows_of_host.get(&host).copied().unwrap_or(0),
        }
    }

    /// The bytes for one turn of a flow of `host`. Each host's flows together get the same, and
    /// the mean of all flows is [`QUANTUM`], so that a packet takes about one turn however they
    /// are spread.
    #[inline(always)]
    fn quantum(&self, queue: &CircuitQueue, host: u64) -> i32 {
        if queue.hosts == 1 {
            return QUANTUM as i32;
        }
        let parts = u32::from(queue.hosts) * u32::from(self.host_flows(queue, host));
        (QUANTUM * u32::from(queue.flows)).div_ceil(parts) as i32
    }

    /// Takes the circuit's next item, unless that has more bytes than `credit`.
    #[inline(always)]
    pub fn pop(&mut self, queue: &mut CircuitQueue, credit: u32) -> Option<Taken<T>> {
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
            let (is_spent, is_new, host) = (flow.deficit <= 0, !queue.new.is_empty(), flow.host);
            self.links.pop(if is_new { &mut queue.new } else { &mut queue.old });
            if is_spent {
                self.flows[index as usize].deficit += self.quantum(queue, host);
            }
            // A flow that went first and ran empty passes through the old list. Otherwise it could
            // keep its priority by sending at just the right rate (RFC 8290, section 4.2).
            if is_spent || is_new {
                self.links.push(&mut queue.old, index);
            } else {
                self.close(queue, index);
            }
        }
    }

    /// Takes the oldest item of the circuit's longest queue, to make room after a push.
    #[cold]
    pub fn pop_longest(&mut self, queue: &mut CircuitQueue) -> Option<T> {
        Some(self.take(queue, queue.longest)?.item)
    }

    #[inline(always)]
    fn take(&mut self, queue: &mut CircuitQueue, index: u32) -> Option<Taken<T>> {
        let flow = self.flows.get_mut(index as usize)?;
        let item = self.store.pop(&mut flow.packets)?;
        flow.bytes -= item.bytes();
        let taken = Taken { item, flow: index, flow_backlog: flow.bytes };
        queue.packets -= 1;
        // An empty circuit is not served, so its flows would otherwise stay in their lists.
        while queue.packets == 0
            && let Some(index) =
                self.links.pop(&mut queue.new).or_else(|| self.links.pop(&mut queue.old))
        {
            self.close(queue, index);
        }
        Some(taken)
    }

    /// Whether the marker has state for a flow. A new flow starts without.
    #[inline(always)]
    pub fn is_watched(&mut self, flow: u32) -> &mut bool {
        &mut self.flows[flow as usize].is_watched
    }
}
