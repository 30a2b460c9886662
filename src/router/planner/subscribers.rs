//! Gives each circuit a worker and a slot, and each node a slot. Whatever a reload keeps, by its ID
//! or its name, keeps its place, and with it its queue and its counters.

use std::{collections::HashMap, sync::Arc};

use crate::{
    config::{
        Config,
        subscribers::{LOWEST_RATE, Subscribers, Unknown},
    },
    dataplane::subscribers::{Directions, Directory, Gate, NODE_LIMIT, NodeSlot, Place, Plan},
    router::{
        shared::Shared,
        subscribers::{CircuitSetup, NodeSetup, Setup, SubscriberPlan},
    },
    wire::flow::Hasher,
};

/// Puts the plan for the subscribers of `config` into `shared`, and returns each worker's changes.
pub(super) fn replan<B>(
    shared: &mut Shared<B>,
    config: &Config,
    rng: &mut fastrand::Rng,
) -> Vec<Setup> {
    let Some(config) = &config.subscribers else { return Vec::new() };
    let old = shared.subscribers.as_deref();
    // The key stays, since flows that have packets queued are found by it.
    let new_key = || Hasher::new([rng.u64(..), rng.u64(..)]);
    let hasher = old.map_or_else(new_key, |old| old.directory.hasher);
    let (plan, setups) = plan(config, old, shared.inboxes.len(), hasher);
    shared.subscribers = Some(plan.into());
    setups
}

/// The plan for `config`, and for each of the `workers` how it gets there from the `old` one.
fn plan(
    config: &Arc<Subscribers>,
    old: Option<&SubscriberPlan>,
    workers: usize,
    hasher: Hasher,
) -> (SubscriberPlan, Vec<Setup>) {
    let (node_slots, mut nodes) = place_nodes(config, old);
    let mut slots = Slots::new(old, workers);
    let mut setups: Vec<_> = (0..workers).map(|_| Setup::default()).collect();

    // A node is timed on one worker, so that must have all circuits below it.
    let auto_workers: Vec<_> = (0..config.auto.len()).map(|at| (at % workers) as u8).collect();
    let autos: Vec<_> = config.auto_of_circuits().collect();
    let before = old.map_or_else(HashMap::new, |old| {
        let circuits =
            old.config.circuits.iter().zip(&old.places).zip(old.config.auto_of_circuits());
        let settings = circuits.map(|((circuit, &place), auto)| {
            let parent = circuit.parent.map(|at| old.node_slots[at]);
            (&circuit.id, (place, (parent, circuit.plans, auto)))
        });
        settings.collect()
    });
    let fixed = config.circuits.iter().zip(&autos).map(|(circuit, auto)| {
        let kept = before.get(&circuit.id).map(|&(place, _)| place);
        let Some(worker) = auto.map(|at| auto_workers[usize::from(at)]) else { return kept };
        Some(kept.filter(|it| it.worker == worker).unwrap_or_else(|| slots.take(worker.into())))
    });
    let places = place_circuits(config, fixed.collect(), &mut slots);
    for ((circuit, &place), auto) in config.circuits.iter().zip(&places).zip(autos) {
        let (parent, plans) = (circuit.parent.map(|at| node_slots[at]), circuit.plans);
        let kept = before.get(&circuit.id).filter(|(own, _)| *own == place);
        if kept.is_none_or(|(_, settings)| *settings != (parent, plans, auto)) {
            let setup =
                CircuitSetup { slot: place.slot, parent, plans, auto, is_new: kept.is_none() };
            setups[usize::from(place.worker)].circuits.push(setup);
        }
    }

    let mut unknown = None;
    if let Unknown::Shape(max) = config.unknown {
        let kept = old.and_then(|old| old.unknown);
        let Place { worker, slot } = *unknown.insert(kept.unwrap_or_else(|| slots.take(0)));
        let plans = Directions::both(Plan { min: LOWEST_RATE, max });
        let setup = CircuitSetup { slot, parent: None, plans, auto: None, is_new: kept.is_none() };
        setups[usize::from(worker)].circuits.push(setup);
    }

    for (node, workers) in nodes.iter_mut().zip(workers_below(config, &places)) {
        node.is_shared = workers.count_ones() > 1;
    }
    setups.iter_mut().for_each(|setup| setup.nodes.clone_from(&nodes));

    let entries =
        config.circuits.iter().zip(&places).flat_map(|(circuit, &place)| {
            circuit.prefixes.iter().map(move |&prefix| (prefix, place))
        });
    let new_gates = || Directions::from_fn(|_| (0..NODE_LIMIT).map(|_| Gate::default()).collect());
    let plan = SubscriberPlan {
        config: Arc::clone(config),
        directory: Directory::new(entries, hasher, config.ignores_dscp),
        places,
        node_slots,
        auto_workers,
        unknown,
        gates: old.map_or_else(new_gates, |old| old.gates.clone()),
    };
    (plan, setups)
}

/// The slot of each node, and its setup.
fn place_nodes(
    config: &Subscribers,
    old: Option<&SubscriberPlan>,
) -> (Vec<NodeSlot>, Vec<NodeSetup>) {
    let before = old.iter().flat_map(|old| old.config.nodes.iter().zip(&old.node_slots));
    let before: HashMap<_, _> =
        before.map(|(node, &slot)| (&node.name, (slot, node.rates))).collect();
    let mut is_taken = vec![false; NODE_LIMIT];
    for (slot, _) in config.nodes.iter().filter_map(|node| before.get(&node.name)) {
        is_taken[usize::from(*slot)] = true;
    }
    let mut vacant = (0..NODE_LIMIT as NodeSlot).filter(|&slot| !is_taken[usize::from(slot)]);
    let (mut slots, mut setups) = (Vec::new(), Vec::new());
    for node in &config.nodes {
        let kept = before.get(&node.name);
        let slot = kept.map(|&(slot, _)| slot).or_else(|| vacant.next());
        let slot = slot.expect("a config has no more nodes than there are slots");
        let changed = |direction| {
            let rate = node.rates[direction];
            kept.is_none_or(|(_, rates)| rates[direction] != rate).then_some(rate)
        };
        slots.push(slot);
        setups.push(NodeSetup {
            slot,
            parent: node.parent.map(|parent| slots[parent]),
            rates: Directions::from_fn(changed),
            is_shared: false,
            is_new: kept.is_none(),
        });
    }
    (slots, setups)
}

/// The place of each circuit, of which some are in `places` already. Each other joins the one
/// before it in the tree, unless that worker has its share already. So each worker gets one stretch
/// of the tree, and only the few nodes above two stretches are shared.
fn place_circuits(
    config: &Subscribers,
    mut places: Vec<Option<Place>>,
    slots: &mut Slots,
) -> Vec<Place> {
    let mut loads = vec![0; slots.0.len()];
    places.iter().flatten().for_each(|place| loads[usize::from(place.worker)] += 1);
    let share = places.len().div_ceil(loads.len());
    let mut order: Vec<_> = (0..places.len()).collect();
    order.sort_by_key(|&index| (config.circuits[index].parent, places[index].is_none()));
    let mut worker = 0;
    for index in order {
        let place = places[index].get_or_insert_with(|| {
            if loads[worker] >= share {
                worker = (0..loads.len()).min_by_key(|&worker| loads[worker]).unwrap_or(0);
            }
            loads[worker] += 1;
            slots.take(worker)
        });
        worker = place.worker.into();
    }
    places.into_iter().flatten().collect()
}

/// For each node, a bit for each worker that has a circuit below it.
fn workers_below(config: &Subscribers, places: &[Place]) -> Vec<u64> {
    let mut workers = vec![0; config.nodes.len()];
    for (circuit, place) in config.circuits.iter().zip(places) {
        circuit.parent.inspect(|&parent| workers[parent] |= 1 << place.worker);
    }
    for (index, node) in config.nodes.iter().enumerate().rev() {
        node.parent.inspect(|&parent| workers[parent] |= workers[index]);
    }
    workers
}

/// Each worker's slots that the old plan does not use. Those of circuits that are being removed
/// are not among them, since their packets may still wait.
struct Slots(Vec<WorkerSlots>);

#[derive(Clone, Default)]
struct WorkerSlots {
    was_used: Vec<bool>,
    next: usize,
}

impl Slots {
    fn new(old: Option<&SubscriberPlan>, workers: usize) -> Self {
        let mut all = vec![WorkerSlots::default(); workers];
        for place in old.iter().flat_map(|old| old.places.iter().chain(&old.unknown)) {
            let (was_used, slot) =
                (&mut all[usize::from(place.worker)].was_used, place.slot as usize);
            was_used.resize(was_used.len().max(slot + 1), false);
            was_used[slot] = true;
        }
        Self(all)
    }

    fn take(&mut self, worker: usize) -> Place {
        let WorkerSlots { was_used, next } = &mut self.0[worker];
        while was_used.get(*next) == Some(&true) {
            *next += 1;
        }
        *next += 1;
        Place { worker: worker as u8, slot: *next as u32 - 1 }
    }
}
