//! What happened between two samples of a router's counters.

use std::{collections::HashMap, time::Instant};

use super::subscribers;
use crate::base::{
    stats::{Buckets, Drops, EstimateStats, FlowStats, PortStats, QueueStats, Stats, ingress_name},
    units::Rate,
};

#[derive(Clone)]
pub(super) struct Sample {
    pub at: Instant,
    pub stats: Stats,
    pub flows: Vec<FlowStats>,
}

/// What is graphed. Rates are in bit/s and delays in ms.
#[derive(Clone, Copy, Default)]
pub(super) struct Point {
    pub rate: Option<f64>,
    pub capacity: Option<f64>,
    pub delay: Option<f64>,
    /// The upper bound of the bucket that holds the 95th percentile.
    pub p95: Option<f64>,
}

/// A port, a class, a flow or a loop. A figure is `None` where there is no earlier count, or a
/// higher one, as after a restart.
#[derive(Clone, Default)]
pub(super) struct Row {
    pub name: String,
    /// The class that a flow is in. It tells apart rows of one name.
    pub class: String,
    pub point: Point,
    pub received: Option<f64>,
    pub marks: Option<f64>,
    pub drops: Option<f64>,
    pub backlog_bytes: Option<u64>,
    /// Why it carries nothing, or should not be trusted with what it carries.
    pub fault: Option<&'static str>,
    /// Figures that have no column. They are shown below the table for the selected row.
    pub notes: Vec<String>,
    /// A subscriber's TCP round trips on its own side and on the Internet's, in ms.
    pub subscriber_rtt: Option<f64>,
    pub internet_rtt: Option<f64>,
    /// What a search finds it by, in lower case.
    pub keywords: String,
}

/// A port's or a loop's queue.
struct Queue<'a> {
    name: String,
    stats: &'a QueueStats,
    capacity: Option<f64>,
}

/// What can leave by a port: its shaper's rate, or else what `auto` has found.
fn capacity(port: &PortStats) -> Option<f64> {
    let estimate = port.hidden_link.as_ref().map(|link| link.outbound.capacity_bps);
    port.rate_bps.or(estimate).map(|bits| bits as f64)
}

fn estimate_note(direction: &str, estimate: &EstimateStats) -> String {
    let (capacity, queue) = (Rate::from_bps(estimate.capacity_bps), abbreviate(estimate.queue_ms));
    format!("link {direction} {capacity} with {queue} ms of queue")
}

fn queues(stats: &Stats) -> impl Iterator<Item = Queue<'_>> {
    let of_ports = stats.ports.iter().filter_map(|(name, port)| {
        Some(Queue { name: name.clone(), stats: port.queue.as_ref()?, capacity: capacity(port) })
    });
    let of_ingresses = stats.ports.iter().filter_map(|(name, port)| {
        let estimate = port.hidden_link.as_ref().map(|link| link.inbound.capacity_bps);
        let capacity = port.ingress_rate_bps.or(estimate).map(|bits| bits as f64);
        Some(Queue { name: ingress_name(name), stats: port.ingress_queue.as_ref()?, capacity })
    });
    of_ports.chain(of_ingresses).chain(stats.loops.iter().map(|(name, loop_stats)| Queue {
        name: format!("loop {name}"),
        stats: &loop_stats.queue,
        capacity: Some(loop_stats.sender.rate_bps as f64),
    }))
}

/// The name that [`queues`] has for the flow's queue.
fn owner(flow: &FlowStats) -> String {
    let in_loop = || format!("loop {}", flow.loop_name.as_deref().unwrap_or_default());
    flow.port.clone().unwrap_or_else(in_loop)
}

/// The counters of a port, a class, a flow or a loop in two samples that are `seconds` apart.
pub(super) struct Change<'a, T> {
    pub now: &'a T,
    pub before: Option<&'a T>,
    pub seconds: f64,
}

impl<T> Change<'_, T> {
    pub fn per_second(&self, count: impl Fn(&T) -> u64) -> Option<f64> {
        let more = count(self.now).checked_sub(count(self.before?))?;
        Some(more as f64 / self.seconds)
    }

    pub fn bits(&self, bytes: impl Fn(&T) -> u64) -> Option<f64> {
        Some(8.0 * self.per_second(bytes)?)
    }

    /// The mean and the 95th percentile.
    fn delays(&self, of: impl Fn(&T) -> Option<&QueueStats>) -> Point {
        let buckets = |it| of(it).map(|queue| &queue.delay_histogram);
        let both = buckets(self.now).zip(self.before.and_then(buckets));
        both.and_then(|(now, before)| delays(now, before)).unwrap_or_default()
    }

    fn reasons(&self, drops: impl Fn(&T) -> &Drops) -> Vec<String> {
        let note = |(reason, _)| {
            let of = |it: &T| drops(it).iter().find(|own| own.0 == reason).map_or(0, |own| own.1);
            self.note(&format!("{reason} drops"), of)
        };
        drops(self.now).iter().filter_map(note).collect()
    }

    /// A note with the rate of `count`, or `None` unless it has grown.
    fn note(&self, what: &str, count: impl Fn(&T) -> u64) -> Option<String> {
        let rate = self.per_second(count).filter(|&rate| rate > 0.0)?;
        Some(format!("{what} {}/s", abbreviate(rate)))
    }
}

fn delays(now: &Buckets, before: &Buckets) -> Option<Point> {
    let more = now.counts.iter().zip(&before.counts).map(|(now, before)| now.checked_sub(*before));
    let counts: Vec<_> = more.collect::<Option<_>>()?;
    let packets = *counts.last().filter(|&&packets| packets > 0)? as f64;
    let bucket = counts.partition_point(|&count| (count as f64) < 0.95 * packets);
    Some(Point {
        delay: Some((now.sum_ms - before.sum_ms).max(0.0) / packets),
        p95: now.bounds_ms.get(bucket).copied(),
        ..Point::default()
    })
}

/// A number in three digits and an SI prefix.
pub(super) fn abbreviate(number: f64) -> String {
    let (scaled, prefix) = match number {
        999.5e6.. => (number / 1e9, "G"),
        999.5e3.. => (number / 1e6, "M"),
        999.5.. => (number / 1e3, "k"),
        _ => (number, ""),
    };
    let decimals = match scaled {
        99.95.. => 0,
        _ if prefix.is_empty() && scaled.fract() == 0.0 => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{scaled:.decimals$}{prefix}")
}

impl Sample {
    /// The ports, the classes, the flows and the loops.
    pub fn rows_since(&self, before: &Self) -> [Vec<Row>; 4] {
        let seconds = (self.at - before.at).as_secs_f64();
        [Self::ports, Self::classes, Self::flows, Self::loops]
            .map(|rows| rows(self, before, seconds))
    }

    /// The subscribers and the nodes, if the router has any.
    pub fn subscriber_rows_since(&self, before: &Self) -> Option<[Vec<Row>; 2]> {
        let (now, seconds) =
            (self.stats.subscribers.as_ref()?, (self.at - before.at).as_secs_f64());
        let before = before.stats.subscribers.as_ref();
        Some([subscribers::circuits, subscribers::nodes].map(|rows| rows(now, before, seconds)))
    }

    fn ports(&self, before: &Self, seconds: f64) -> Vec<Row> {
        let rows = self.stats.ports.iter().map(|(name, now)| {
            let change = Change { now, before: before.stats.ports.get(name), seconds };
            let mut notes = change.reasons(|port| &port.drops);
            notes.extend(change.note("lost by the device", |it| it.rx_missed + it.tx_errors));
            if let Some(link) = &now.hidden_link {
                notes.extend([
                    estimate_note("out", &link.outbound),
                    estimate_note("in", &link.inbound),
                ]);
                notes.extend(
                    link.inbound
                        .base_rtt_ms
                        .map(|rtt| format!("round trip {} ms", abbreviate(rtt))),
                );
            }
            notes.extend(change.note("packets in", |port| port.rx_packets));
            notes.extend(change.note("packets out", |port| port.tx_packets));
            Row {
                name: name.clone(),
                point: Point {
                    rate: change.bits(|port| port.tx_bytes),
                    capacity: capacity(now),
                    ..change.delays(|port| port.queue.as_ref())
                },
                received: change.bits(|port| port.rx_bytes),
                marks: change.per_second(|port| port.ce_marked),
                drops: change.per_second(|it| it.drops.total() + it.rx_missed + it.tx_errors),
                fault: (!now.link_up).then_some("link down"),
                notes,
                ..Row::default()
            }
        });
        rows.collect()
    }

    fn loops(&self, before: &Self, seconds: f64) -> Vec<Row> {
        let rows = self.stats.loops.iter().map(|(name, now)| {
            let change = Change { now, before: before.stats.loops.get(name), seconds };
            let (sender, mut notes) = (&now.sender, change.reasons(|loop_stats| &loop_stats.drops));
            notes.extend(change.note("lost from the peer", |loop_stats| loop_stats.receiver.lost));
            notes.extend(
                change.note("repaired", |loop_stats| loop_stats.receiver.repair.repaired()),
            );
            notes.extend(sender.hidden_link.as_ref().map(|link| estimate_note("out", link)));
            notes.extend(now.protocol.map(|version| {
                let not = if now.encrypted { "" } else { "not " };
                format!("protocol {version}, {not}encrypted, MTU {}", now.mtu)
            }));
            notes.extend(now.peer.map(|peer| format!("peer {peer}")));
            notes.extend(sender.min_rtt_ms.map(|rtt| format!("round trip {} ms", abbreviate(rtt))));
            notes.extend(sender.echoed_rate_bps.map(|it| format!("echoes {}", Rate::from_bps(it))));
            notes.push(format!("{:.0}% marked on the way", 100.0 * sender.mark_fraction));
            Row {
                name: name.clone(),
                point: Point {
                    rate: change.bits(|loop_stats| loop_stats.sender.bytes),
                    capacity: Some(sender.rate_bps as f64),
                    ..change.delays(|loop_stats| Some(&loop_stats.queue))
                },
                received: change.bits(|loop_stats| loop_stats.receiver.bytes),
                marks: change.per_second(|loop_stats| loop_stats.queue.ce_marked()),
                drops: change.per_second(|loop_stats| loop_stats.drops.total()),
                fault: match (sender.up, now.protocol) {
                    (false, _) => Some("peer silent"),
                    (true, Some(1)) => Some("not encrypted"),
                    (true, _) => None,
                },
                notes,
                ..Row::default()
            }
        });
        rows.collect()
    }

    fn classes(&self, before: &Self, seconds: f64) -> Vec<Row> {
        let earlier: HashMap<_, _> = queues(&before.stats).map(|it| (it.name, it.stats)).collect();
        let mut rows = Vec::new();
        for Queue { name, stats: queue, capacity } in queues(&self.stats) {
            let before = earlier.get(&name).copied();
            // Only the pipeline as a whole has a histogram.
            let delays = Change { now: queue, before, seconds }.delays(|queue| Some(queue));
            rows.extend(queue.classes.iter().map(|now| {
                let before = before.and_then(|it| it.classes.iter().find(|it| it.name == now.name));
                let change = Change { now, before, seconds };
                Row {
                    name: format!("{name}/{}", now.name),
                    point: Point { rate: change.bits(|class| class.bytes), capacity, ..delays },
                    marks: change.per_second(|class| class.ce_marked),
                    drops: change.per_second(|class| class.dropped),
                    backlog_bytes: Some(now.backlog_bytes),
                    notes: vec![format!("the delay is that of all classes of {name}")],
                    ..Row::default()
                }
            }));
        }
        rows
    }

    fn flows(&self, before: &Self, seconds: f64) -> Vec<Row> {
        let capacities: HashMap<_, _> =
            queues(&self.stats).map(|it| (it.name, it.capacity)).collect();
        let key = |flow: &FlowStats| (flow.name(), format!("{}/{}", owner(flow), flow.class));
        let earlier: HashMap<_, _> = before.flows.iter().map(|flow| (key(flow), flow)).collect();
        let rows = self.flows.iter().map(|now| {
            let key = key(now);
            let change = Change { now, before: earlier.get(&key).copied(), seconds };
            let (rate, (name, class)) = (change.bits(|flow| flow.bytes), key);
            Row {
                point: Point {
                    rate,
                    capacity: capacities.get(&owner(now)).copied().flatten(),
                    delay: (rate != Some(0.0)).then_some(now.delay_ms),
                    p95: None,
                },
                marks: change.per_second(|flow| flow.ce_marked),
                drops: change.per_second(|flow| flow.dropped),
                notes: vec![
                    format!("in {class}"),
                    format!("{}B queued", abbreviate(now.backlog_bytes as f64)),
                ],
                name,
                class,
                ..Row::default()
            }
        });
        rows.collect()
    }
}
