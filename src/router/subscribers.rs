//! One worker's subscribers, and what all workers know of them.

use std::{ops::Range, sync::Arc};

use super::Router;
use crate::{
    base::{
        io::Buffer,
        stats::{CircuitStats, NodeStats, SubscriberStats},
        units::{Instant, Rate},
    },
    config::subscribers,
    dataplane::subscribers::{
        Arrival, AutoNode, Direction, Directions, Directory, Gate, NodeSlot, Place, Plan,
        RoundTrips, SLOT_LIMIT, Shaper,
    },
    wire::flow::Hasher,
};

/// Where each circuit and node of the config is. A reload replaces it.
pub(super) struct SubscriberPlan {
    pub config: Arc<subscribers::Subscribers>,
    pub directory: Directory,
    /// In the order of the config's circuits, and of its nodes.
    pub places: Vec<Place>,
    pub node_slots: Vec<NodeSlot>,
    /// For each of the config's `auto` nodes, the worker that has all circuits below it.
    pub auto_workers: Vec<u8>,
    /// The circuit for traffic of no subscriber, if that is shaped.
    pub unknown: Option<Place>,
    /// By a node's slot. They last through all reloads.
    pub gates: Directions<Arc<[Gate]>>,
}

/// What one worker must change in its tables.
#[derive(Default)]
pub(super) struct Setup {
    pub nodes: Vec<NodeSetup>,
    pub circuits: Vec<CircuitSetup>,
}

#[derive(Clone)]
pub(super) struct NodeSetup {
    pub slot: NodeSlot,
    pub parent: Option<NodeSlot>,
    /// `None` leaves a rate as it is, which `lotka set` may have changed.
    pub rates: Directions<Option<Rate>>,
    /// Whether several workers have circuits below it.
    pub is_shared: bool,
    pub is_new: bool,
}

pub(super) struct CircuitSetup {
    pub slot: u32,
    pub parent: Option<NodeSlot>,
    pub plans: Directions<Plan>,
    /// The node above it whose rate is `auto`, by its position in the config's list.
    pub auto: Option<u16>,
    pub is_new: bool,
}

/// The circuits that one worker owns.
pub(super) struct Subscribers<B> {
    pub worker: u8,
    pub shapers: Directions<Shaper<B>>,
    /// In the order of the config's list, those that this worker owns. Empty if it owns none.
    auto_nodes: Vec<Option<Box<AutoNode>>>,
    /// By a circuit's slot, a position among those.
    auto_of_slot: Vec<Option<u16>>,
    /// The most packets in both shapers together.
    limit: usize,
    /// The packets that each shaper has taken since the last poll.
    pub arrivals: Directions<usize>,
    pub unknown_packets: u64,
    pub unknown_bytes: u64,
}

impl<B: Buffer> Subscribers<B> {
    pub fn new(plan: &SubscriberPlan, worker: u8, rng: &mut fastrand::Rng) -> Self {
        let limit = plan.config.limits.packets;
        let shaper = |direction| {
            Shaper::new(plan.config.limits, Arc::clone(&plan.gates[direction]), rng.fork())
        };
        let shapers = Directions::from_fn(shaper);
        let mut auto_nodes = Vec::new();
        for (position, &node) in plan.config.auto.iter().enumerate() {
            if plan.auto_workers[position] == worker {
                let hasher = Hasher::new([rng.u64(..), rng.u64(..)]);
                auto_nodes.resize_with(position, || None);
                auto_nodes.push(Some(
                    AutoNode::new(plan.node_slots[node], plan.gates.clone(), hasher).into(),
                ));
            }
        }
        Self {
            worker,
            shapers,
            auto_nodes,
            auto_of_slot: Vec::with_capacity(SLOT_LIMIT),
            limit,
            arrivals: Directions::default(),
            unknown_packets: 0,
            unknown_bytes: 0,
        }
    }

    /// A circuit that has been removed needs no change: nothing more is put into its queue, and
    /// what is there leaves at its old rate.
    pub fn apply(&mut self, setup: &Setup, plan: &SubscriberPlan, now: Instant) {
        for &CircuitSetup { slot, auto, .. } in &setup.circuits {
            self.auto_of_slot.resize(self.auto_of_slot.len().max(slot as usize + 1), None);
            self.auto_of_slot[slot as usize] = auto;
        }
        for direction in Direction::BOTH {
            let shaper = &mut self.shapers[direction];
            for &NodeSetup { slot, parent, rates, is_shared, is_new } in &setup.nodes {
                shaper.set_node(slot, parent, is_shared);
                if let Some(rate) = rates[direction] {
                    plan.gates[direction][usize::from(slot)].set_rate(rate, now);
                }
                if is_new {
                    shaper.reset_node(slot);
                }
            }
            for &CircuitSetup { slot, parent, plans, is_new, .. } in &setup.circuits {
                shaper.set_circuit(slot, parent, plans[direction], now);
                if is_new {
                    shaper.reset_circuit(slot);
                }
            }
        }
    }

    #[inline(always)]
    pub fn has_auto_nodes(&self) -> bool {
        !self.auto_nodes.is_empty()
    }

    /// The node above the circuit in `slot` whose rate is `auto`.
    pub fn auto_node(&mut self, slot: u32) -> Option<&mut AutoNode> {
        self.auto_nodes[usize::from(self.auto_of_slot[slot as usize]?)].as_deref_mut()
    }

    /// Shows `arrivals` to the steering of their opposite directions.
    #[inline(always)]
    pub fn steer(&mut self, arrivals: &mut [(B, Arrival)], now: Instant) {
        let Self { shapers, auto_nodes, auto_of_slot, .. } = self;
        for direction in Direction::BOTH {
            let cap = |slot: u32| {
                let position = auto_of_slot.get(slot as usize).filter(|_| !auto_nodes.is_empty());
                let node = position.and_then(|&at| auto_nodes[usize::from(at?)].as_ref());
                node.map_or(Rate::MAX, |node| node.circuit_rate(direction, now))
            };
            shapers[direction].steer(arrivals, direction, cap, now);
        }
    }

    #[inline(always)]
    pub fn queued(&self) -> usize {
        self.shapers.download.packets() + self.shapers.upload.packets()
    }

    /// How many more packets fit.
    #[inline(always)]
    pub fn room(&self) -> usize {
        self.limit - self.queued()
    }

    fn node_stats(&self, plan: &SubscriberPlan, index: usize, now: Instant) -> NodeStats {
        let slot = plan.node_slots[index];
        let Directions { download, upload } = Directions::from_fn(|direction| {
            let gate = &plan.gates[direction][usize::from(slot)];
            self.shapers[direction].node_traffic(slot, gate, now)
        });
        let parent = plan.config.node_name(plan.config.nodes[index].parent).map(String::from);
        NodeStats { parent, download, upload }
    }

    fn circuit_stats(&self, plan: &SubscriberPlan, index: usize, now: Instant) -> CircuitStats {
        let (circuit, slot) = (&plan.config.circuits[index], plan.places[index].slot);
        let Directions { download, upload } = Directions::from_fn(|direction| {
            self.shapers[direction].circuit_traffic(slot, circuit.plans[direction], now)
        });
        let RoundTrips { subscriber_ms, internet_ms } = RoundTrips::of(&self.shapers, slot, now);
        CircuitStats {
            name: circuit.name.clone(),
            parent: plan.config.node_name(circuit.parent).map(String::from),
            addresses: circuit.prefixes.iter().map(ToString::to_string).collect(),
            subscriber_rtt_ms: subscriber_ms,
            internet_rtt_ms: internet_ms,
            download,
            upload,
        }
    }
}

/// The part of `range` that is below `len`, and whether there is more beyond it.
fn page(range: Range<usize>, len: usize) -> (Range<usize>, bool) {
    (range.start..range.end.min(len), range.end < len)
}

impl<B: Buffer> Router<B> {
    fn subscribers(&self) -> Option<(&Subscribers<B>, &SubscriberPlan)> {
        self.stages.subscribers.as_deref().zip(self.shared.subscribers.as_deref())
    }

    /// This worker's counters of the nodes whose indices are in `range`, and its totals if that
    /// starts at zero. Also returns whether there are further nodes.
    pub(crate) fn nodes_page(
        &self,
        range: Range<usize>,
        now: Instant,
    ) -> (Option<SubscriberStats>, bool) {
        let Some((own, plan)) = self.subscribers() else { return (None, false) };
        let mut stats = SubscriberStats::default();
        if range.start == 0 {
            stats.download = own.shapers.download.totals();
            stats.upload = own.shapers.upload.totals();
            (stats.unknown_packets, stats.unknown_bytes) = (own.unknown_packets, own.unknown_bytes);
        }
        let (range, has_more) = page(range, plan.node_slots.len());
        let named = |at: usize| (plan.config.nodes[at].name.clone(), own.node_stats(plan, at, now));
        stats.nodes = range.map(named).collect();
        (Some(stats), has_more)
    }

    /// The counters of this worker's circuits among those whose indices are in `range`. Also
    /// returns whether there are further circuits.
    pub(crate) fn circuits_page(
        &self,
        range: Range<usize>,
        now: Instant,
    ) -> (Option<SubscriberStats>, bool) {
        let Some((own, plan)) = self.subscribers() else { return (None, false) };
        let (range, has_more) = page(range, plan.places.len());
        let circuits = range
            .filter(|&at| plan.places[at].worker == own.worker)
            .map(|at| (plan.config.circuits[at].id.clone(), own.circuit_stats(plan, at, now)));
        (Some(SubscriberStats { circuits: circuits.collect(), ..<_>::default() }), has_more)
    }

    /// Sets one direction's limit of the node with this index in the config.
    pub(crate) fn set_node_rate(
        &self,
        node: usize,
        direction: Direction,
        rate: Rate,
        now: Instant,
    ) {
        if let Some(plan) = &self.shared.subscribers {
            plan.gates[direction][usize::from(plan.node_slots[node])].set_rate(rate, now);
        }
    }
}
