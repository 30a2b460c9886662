//! Fairness between hosts, by the weights of their flows in the round robin.
//!
//! A flow belongs to three *groups*: its pair of addresses, its source and its destination. The
//! members of a pair are flows, and those of a host are pairs. A group's *part* is the fraction of
//! its traffic that its largest member has, so members that want little count only with what they
//! take. A flow's weight is its pair's part times the smaller part of its two hosts.
//!
//! Each busy host then gets the same in all, whether it sends or receives. A server that two hosts
//! have in common does not tie one to the other's share, since it counts the other's flows as
//! small. The weights are renewed from time to time, so that no packet needs a lookup of its hosts.

use std::net::IpAddr;

use serde::Deserialize;

use super::{NatTable, Pipeline};
use crate::{
    base::{
        io::Buffer,
        units::{Duration, Instant},
    },
    dataplane::queue::Queue,
    wire::flow::{Flow, Hasher},
};

/// How often the weights are renewed. That reads every queue, so it waits for up to the second time
/// while there has been less than one packet for so many queues.
const PERIOD: Duration = Duration::from_millis(25);
const LONGEST_PERIOD: Duration = Duration::from_millis(200);
const QUEUES_PER_PACKET: u64 = 4;
/// A flow's rate is averaged over this time, which is a few round trips. After twice as long a
/// silence, the flow no longer counts.
const MEMORY: Duration = Duration::from_millis(250);
/// A flow that uses this much of its share is taken to want all of it. The rest is noise.
const GREEDY_USE: f32 = 0.8;
/// Weights of up to 1 interleave the flows best. But the round robin visits a flow of weight 1/n
/// n times for a full frame, so all are scaled up until their mean and their least reach these.
const MIN_MEAN_WEIGHT: f32 = 0.1;
const MIN_WEIGHT: f32 = Queue::MIN_WEIGHT;

/// The `fair_to_hosts` key of a class: which of a flow's addresses is its host.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Hosts {
    Both,
    Source,
    Destination,
}

/// One end of a flow.
#[derive(Clone, Copy)]
struct Host {
    key: u64,
    /// Whether it is known to be at the site: it has a private address, or is behind Linux's NAT.
    is_local: bool,
}

/// Tells hosts apart.
#[derive(Clone, Copy)]
struct Identities<'a> {
    hasher: Hasher,
    nat: Option<&'a NatTable>,
}

impl Identities<'_> {
    fn source_of(self, flow: &Flow, context: u64) -> Host {
        match self.nat.and_then(|nat| nat.source_of(flow)) {
            Some(host) => {
                Host { key: self.hasher.mix(1 << 32 | u64::from(host), context), is_local: true }
            }
            None => Host {
                key: self.hasher.address(flow.source, context),
                is_local: is_private(flow.source),
            },
        }
    }

    /// Lanes have their own weights, so a host's flows in each count apart.
    fn groups_of(self, flow: &Flow, lane: u16, hosts: Hosts) -> Keys {
        let source = self.source_of(flow, u64::from(lane) << 1);
        let destination = self.source_of(&flow.reversed(), u64::from(lane) << 1 | 1);
        // A server that many local hosts use must not make them share one host's part.
        let counts = |host: Host, peer: Host| (host.is_local || !peer.is_local).then_some(host.key);
        match hosts {
            Hosts::Source => Keys { pair: source.key, hosts: [None; 2] },
            Hosts::Destination => Keys { pair: destination.key, hosts: [None; 2] },
            Hosts::Both => Keys {
                pair: self.hasher.mix(source.key, destination.key),
                hosts: [counts(source, destination), counts(destination, source)],
            },
        }
    }
}

/// The addresses of RFC 1918, RFC 6598 and RFC 4193.
fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            address.is_private() || matches!(address.octets(), [100, 64..128, ..])
        }
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

/// The hashes that stand for a flow's groups.
struct Keys {
    pair: u64,
    hosts: [Option<u64>; 2],
}

/// What a group's members use, in units of weight.
#[derive(Clone, Copy, Default)]
struct Group {
    /// Zero for a free place.
    tag: u32,
    sum: f32,
    largest: f32,
    /// For a pair, whether it has been added to its hosts.
    is_counted: bool,
}

impl Group {
    fn add(&mut self, used: f32) {
        (self.sum, self.largest) = (self.sum + used, self.largest.max(used));
    }

    fn part(&self) -> f32 {
        if self.sum > 0.0 { self.largest / self.sum } else { 1.0 }
    }
}

/// A hash table with linear probing, which is filled anew each time.
struct Groups(Vec<Group>);

impl Groups {
    /// A flow has up to three groups, so a quarter of the places stay free.
    const PLACES_PER_FLOW: usize = 4;

    fn clear_for(&mut self, flows: usize) {
        self.0.clear();
        self.0.resize(flows * Self::PLACES_PER_FLOW, Group::default());
    }

    /// The place of the group with this `key`, which is added if it is new.
    fn place(&mut self, key: u64) -> u32 {
        let (tag, mut place) =
            (key as u32 | 1, (((key >> 32) * self.0.len() as u64) >> 32) as usize);
        while ![0, tag].contains(&self.0[place].tag) {
            place = if place + 1 == self.0.len() { 0 } else { place + 1 };
        }
        self.0[place].tag = tag;
        place as u32
    }

    fn at(&mut self, place: u32) -> &mut Group {
        &mut self.0[place as usize]
    }
}

/// What the flow of one queue has sent.
#[derive(Clone, Copy, Default)]
struct Meter {
    sent_before: u64,
    /// Its bytes, which fade with [`MEMORY`].
    recent: f32,
}

/// A flow that counts.
struct Active {
    queue: u32,
    recent: f32,
    weight: f32,
    /// The fraction of its share that it uses.
    used: f32,
    /// The places of its groups.
    pair: u32,
    hosts: [Option<u32>; 2],
}

/// Sums over a class's flows, after their weights have been renewed.
#[derive(Clone, Copy, Default)]
struct Totals {
    recent: f32,
    /// The same, with each flow's bytes grown as its weight has.
    reweighted: f32,
    /// The weights, as far as they are used.
    used_weight: f32,
}

/// The state of one class. Its vectors never outgrow their first allocation.
pub(super) struct HostFairness {
    hosts: Hosts,
    /// By queue.
    meters: Vec<Meter>,
    active: Vec<Active>,
    groups: Groups,
    totals: Totals,
}

impl HostFairness {
    pub fn new(hosts: Hosts, max_queues: usize) -> Self {
        Self {
            hosts,
            meters: Vec::with_capacity(max_queues),
            active: Vec::with_capacity(max_queues),
            groups: Groups(Vec::with_capacity(max_queues * Groups::PLACES_PER_FLOW)),
            totals: Totals::default(),
        }
    }

    /// Notes that a new flow has the queue with this `index`.
    pub fn forget(&mut self, index: usize) {
        self.meters.get_mut(index).into_iter().for_each(|meter| *meter = Meter::default());
    }

    /// Lists the flows that count. What they sent before the last call is multiplied by `fading`.
    fn measure(
        &mut self,
        queues: &mut [Queue],
        owners: &[Option<Flow>],
        fading: f32,
        now: Instant,
    ) {
        self.meters.resize(queues.len(), Meter::default());
        self.active.clear();
        for (index, (queue, meter)) in queues.iter_mut().zip(&mut self.meters).enumerate() {
            let before = std::mem::replace(&mut meter.sent_before, queue.sent_bytes);
            if queue.bytes == 0 && now - queue.last_used > MEMORY * 2 || owners[index].is_none() {
                meter.recent = 0.0;
                queue.set_weight(1.0);
                continue;
            }
            meter.recent = meter.recent * fading + queue.sent_bytes.saturating_sub(before) as f32;
            self.active.push(Active {
                queue: index as u32,
                recent: meter.recent,
                weight: queue.weight(),
                used: if queue.is_backlogged() { 1.0 } else { 0.0 },
                pair: 0,
                hosts: [None; 2],
            });
        }
        // What a greedy flow gets for each unit of weight. A mean over the bytes follows the large
        // flows, and is steadier than their maximum.
        let level = self.sum(|flow| flow.recent * flow.recent / flow.weight)
            / self.sum(|flow| flow.recent).max(1.0);
        for flow in &mut self.active {
            let used = flow.used.max(flow.recent / flow.weight / level.max(1.0));
            flow.used = if used >= GREEDY_USE { 1.0 } else { used };
        }
    }

    fn sum(&self, term: impl Fn(&Active) -> f32) -> f32 {
        self.active.iter().map(term).sum()
    }

    /// Gives each active flow the weight that its groups leave it, from 0 to 1.
    fn divide(&mut self, queues: &[Queue], owners: &[Option<Flow>], identities: Identities) {
        let Self { active, groups, hosts, .. } = self;
        groups.clear_for(active.len());
        for flow in active.iter_mut() {
            let index = flow.queue as usize;
            let Some(owner) = &owners[index] else { continue };
            let keys = identities.groups_of(owner, queues[index].lane, *hosts);
            flow.pair = groups.place(keys.pair);
            flow.hosts = keys.hosts.map(|key| Some(groups.place(key?)));
            groups.at(flow.pair).add(flow.used * flow.weight);
        }
        for flow in active.iter() {
            if !std::mem::replace(&mut groups.at(flow.pair).is_counted, true) {
                let used = groups.at(flow.pair).sum;
                flow.hosts.into_iter().flatten().for_each(|host| groups.at(host).add(used));
            }
        }
        for flow in active {
            let hosts = flow.hosts.into_iter().flatten().map(|host| groups.at(host).part());
            flow.weight = hosts.fold(1.0, f32::min) * groups.at(flow.pair).part();
        }
    }

    /// Scales the weights, and hands them to the `queues`.
    fn apply(&mut self, queues: &mut [Queue]) {
        let used_weights = self.active.iter().map(|flow| flow.used * flow.weight);
        let greedy = self.active.iter().filter(|flow| flow.used == 1.0);
        let mean = self.sum(|flow| flow.used * flow.weight) / self.sum(|flow| flow.used);
        let unit = (used_weights.fold(0.0, f32::max))
            .min(mean / MIN_MEAN_WEIGHT)
            .min(greedy.map(|flow| flow.weight).fold(1.0, f32::min) / MIN_WEIGHT);
        self.totals = Totals::default();
        for flow in self.active.iter().filter(|_| unit > 0.0) {
            let queue = &mut queues[flow.queue as usize];
            let before = queue.weight();
            queue.set_weight(flow.weight / unit);
            self.totals.recent += flow.recent;
            self.totals.reweighted += flow.recent * (queue.weight() / before);
            self.totals.used_weight += flow.used * queue.weight();
        }
    }
}

/// When a pipeline's weights were last renewed.
#[derive(Default)]
pub(super) struct Renewal {
    at: Instant,
    packets: u64,
    /// When it is next considered.
    due: Instant,
}

impl<B: Buffer> Pipeline<B> {
    /// Renews the weights of all flows, if that is due.
    #[inline]
    pub(super) fn weigh_hosts(&mut self, now: Instant) {
        if now >= self.renewal.due {
            self.renew_weights(now);
        }
    }

    #[inline(never)]
    fn renew_weights(&mut self, now: Instant) {
        let packets = self.classes.iter().map(|class| class.stats.packets).sum::<u64>();
        let (elapsed, new_packets) =
            (now - self.renewal.at, packets.abs_diff(self.renewal.packets));
        self.renewal.due = now + PERIOD;
        if elapsed < LONGEST_PERIOD && new_packets * QUEUES_PER_PACKET < self.flow_queues() as u64 {
            return;
        }
        (self.renewal.at, self.renewal.packets) = (now, packets);
        let fading = (MEMORY.as_secs_f64() / (MEMORY + elapsed).as_secs_f64()) as f32;
        let identities = Identities { hasher: self.hasher, nat: self.nat.as_deref() };
        for class in &mut self.classes {
            if let Some(fairness) = &mut class.host_fairness {
                let queues = class.queues.queues_mut();
                fairness.measure(queues, &class.owners, fading, now);
                // A new flow comes with a weight of 1, so at first it seems to be most of its host's
                // traffic, and raises the weights of all that host's flows.
                (0..2).for_each(|_| fairness.divide(queues, &class.owners, identities));
                fairness.apply(queues);
            }
        }
        self.weigh_classes();
    }

    /// Steering needs weights that compare flows of different classes. Their unit is a flow of
    /// weight 1 in the busiest class.
    fn weigh_classes(&mut self) {
        let Some(steering) = &mut self.steering else { return };
        let worth = |weight: u32, totals: Totals| weight as f32 / totals.used_weight.max(1.0);
        let weighed = (self.classes.iter())
            .filter_map(|class| Some((class.weight, class.host_fairness.as_ref()?.totals)));
        let Some((weight, busiest)) = weighed.max_by(|a, b| a.1.recent.total_cmp(&b.1.recent))
        else {
            return;
        };
        let (mut recent, mut reweighted) = (0.0, 0.0);
        for class in &mut self.classes {
            let Some(totals) = class.host_fairness.as_ref().map(|it| it.totals) else { continue };
            let flow_worth = worth(class.weight, totals) / worth(weight, busiest);
            recent += totals.recent;
            reweighted += totals.reweighted * (flow_worth / class.flow_worth);
            class.flow_worth = flow_worth;
        }
        if reweighted > 0.0 {
            steering.note_weights_grew(reweighted / recent);
        }
    }
}
