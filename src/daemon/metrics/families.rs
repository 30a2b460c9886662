//! Each statistic as a metric, in bytes and seconds as Prometheus would have it.

use super::text::{Dialect, Labels, Text};
use crate::base::stats::{
    ClassStats, EstimateStats, KernelStats, LoopStats, PortStats, QueueStats, Stats, SteeringStats,
};

/// A name, its help, and its value if it has one. Counters are those that end in `_total`.
pub(super) type Family<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

pub(super) fn count(number: u64) -> Option<f64> {
    Some(number as f64)
}

pub(super) fn in_bytes(bits: u64) -> Option<f64> {
    Some(bits as f64 / 8.0)
}

#[rustfmt::skip]
const ROUTER: &[Family<Stats>] = &[
    ("generated_packets_total", "Frames that the router made.", |all| count(all.generated)),
    ("consumed_packets_total", "Frames that were meant for the router.", |all| count(all.consumed)),
    ("queued_packets", "Frames that the router holds.", |all| Some(all.queued as f64)),
    ("buffers", "Buffers in the pool.", |all| count(all.buffers?.total)),
    ("free_buffers", "Buffers that are neither queued nor in a device.", |all| count(all.buffers?.free)),
];

#[rustfmt::skip]
const KERNEL: &[Family<KernelStats>] = &[
    ("kernel_routes", "Routes taken from the kernel.", |it| count(it.routes)),
    ("kernel_neighbors", "Permanent neighbours taken from the kernel.", |it| count(it.neighbors)),
    ("kernel_dumps_total", "Whole readings of the kernel's tables.", |it| count(it.dumps)),
    ("kernel_updates_total", "Bursts of changes taken from the kernel.", |it| count(it.updates)),
    ("kernel_left_out_routes", "Routes beyond the limit.", |it| count(it.left_out.routes)),
    ("kernel_left_out_neighbors", "Permanent neighbours beyond the limit.", |it| count(it.left_out.neighbors)),
    ("kernel_left_out_paths", "Routes with more gateways than one may have.", |it| count(it.left_out.paths)),
    ("kernel_left_out_gateways", "Routes with a gateway beyond the limit for all.", |it| count(it.left_out.gateways)),
    ("kernel_left_out_unsupported", "Routes that cannot be followed.", |it| count(it.left_out.unsupported)),
];

#[rustfmt::skip]
const PORT: &[Family<PortStats>] = &[
    ("port_link_up", "1 while the link is up.", |port| count(port.link_up.into())),
    ("port_rx_packets_total", "Frames received.", |port| count(port.rx_packets)),
    ("port_rx_bytes_total", "Bytes received, without FCS.", |port| count(port.rx_bytes)),
    ("port_tx_packets_total", "Frames sent.", |port| count(port.tx_packets)),
    ("port_tx_bytes_total", "Bytes sent, without FCS.", |port| count(port.tx_bytes)),
    ("port_rx_missed_total", "Frames that the device lost before the router saw them.", |port| count(port.rx_missed)),
    ("port_tx_errors_total", "Frames that count as sent, and that the device refused.", |port| count(port.tx_errors)),
    ("port_ce_marked_total", "Packets on which a marker set CE.", |port| count(port.ce_marked)),
    ("port_capacity_bytes_per_second", "The shaper's present rate.", |port| in_bytes(port.rate_bps?)),
    ("port_ingress_capacity_bytes_per_second", "The ingress shaper's present rate.", |port| in_bytes(port.ingress_rate_bps?)),
    ("port_probes_sent_total", "Pings to the hosts in probe.", |port| count(port.hidden_link.as_ref()?.probes_sent)),
    ("port_probes_answered_total", "Replies to those pings.", |port| count(port.hidden_link.as_ref()?.probes_answered)),
];

#[rustfmt::skip]
const HIDDEN_LINK: &[Family<EstimateStats>] = &[
    ("hidden_link_capacity_bytes_per_second", "The capacity that auto has found.", |it| in_bytes(it.capacity_bps)),
    ("hidden_link_queue_seconds", "The wait in the link's own queue.", |it| Some(it.queue_ms / 1e3)),
    ("hidden_link_target_seconds", "The wait that auto aims at.", |it| Some(it.target_ms / 1e3)),
    ("hidden_link_base_rtt_seconds", "The round trip without queueing.", |it| Some(it.base_rtt_ms? / 1e3)),
];

#[rustfmt::skip]
const LOOP: &[Family<LoopStats>] = &[
    ("loop_up", "1 while feedback arrives.", |it| count(it.sender.up.into())),
    ("loop_protocol_version", "The version of the loop protocol in use.", |it| count(it.protocol?.into())),
    ("loop_encrypted", "1 while its packets are encrypted.", |it| count(it.encrypted.into())),
    ("loop_rekeys_total", "Renewals of the sender's keys.", |it| count(it.sender.rekeys)),
    ("loop_mtu_bytes", "The largest inner packet.", |it| count(it.mtu.into())),
    ("loop_rate_bytes_per_second", "The rate to which the sender paces.", |it| in_bytes(it.sender.rate_bps)),
    ("loop_echoed_rate_bytes_per_second", "What the peer can pass on.", |it| in_bytes(it.sender.echoed_rate_bps?)),
    ("loop_estimated_rate_bytes_per_second", "The capacity that auto has found.", |it| in_bytes(it.sender.estimated_rate_bps?)),
    ("loop_mark_ratio", "The average fraction of sent packets that were marked.", |it| Some(it.sender.mark_fraction)),
    ("loop_random_loss_ratio", "The average fraction of messages lost at random.", |it| Some(it.sender.random_loss)),
    ("loop_shared_capacity_bytes_per_second", "A bottleneck for which other traffic competes.", |it| in_bytes(it.sender.shared_capacity_bps?)),
    ("loop_min_rtt_seconds", "The round trip without queueing.", |it| Some(it.sender.min_rtt_ms? / 1e3)),
    ("loop_in_flight_bytes", "Sent, and not yet reported.", |it| count(it.sender.in_flight_bytes)),
    ("loop_tx_packets_total", "Data packets sent.", |it| count(it.sender.packets)),
    ("loop_tx_bytes_total", "Data sent.", |it| count(it.sender.bytes)),
    ("loop_tx_retransmissions_total", "Packets sent again.", |it| count(it.sender.retransmissions)),
    ("loop_tx_parity_packets_total", "Parity sent for forward error correction.", |it| count(it.sender.parity_packets)),
    ("loop_reports_total", "Reports accepted from the peer.", |it| count(it.sender.reports)),
    ("loop_rx_packets_total", "Data packets received.", |it| count(it.receiver.packets)),
    ("loop_rx_bytes_total", "Data received.", |it| count(it.receiver.bytes)),
    ("loop_rx_lost_total", "Messages that did not arrive.", |it| count(it.receiver.lost)),
    ("loop_rx_repaired_by_retransmission_total", "Missing packets that were sent again.", |it| count(it.receiver.repair.by_retransmission)),
    ("loop_rx_repaired_by_parity_total", "Missing packets that were rebuilt from parity.", |it| count(it.receiver.repair.by_parity)),
    ("loop_rx_unrepaired_total", "Missing packets that were given up.", |it| count(it.receiver.repair.unrepaired)),
    ("loop_rx_redundant_total", "Packets that came again when they were no longer missing.", |it| count(it.receiver.repair.redundant)),
    ("loop_rx_waiting_packets", "Packets that wait for a repair.", |it| count(it.receiver.repair.waiting_packets)),
    ("loop_rx_ce_packets_total", "Packets that the path marked.", |it| count(it.receiver.ce_packets)),
    ("loop_virtual_marks_total", "Packets that the virtual queue marked.", |it| count(it.receiver.virtual_marks)),
    ("loop_virtual_queue_bytes", "The virtual queue's backlog.", |it| count(it.receiver.virtual_queue_bytes)),
    ("loop_rx_flows", "The peer's estimate of how many flows it sends.", |it| count(it.receiver.flows)),
    ("loop_share_ratio", "The part of its exit that the loop may use.", |it| Some(it.receiver.share)),
];

#[rustfmt::skip]
const QUEUE: &[Family<QueueStats>] = &[
    ("queue_backlog_packets", "Packets that wait.", |queue| count(queue.backlog_packets)),
    ("queue_backlog_bytes", "Bytes that wait.", |queue| count(queue.backlog_bytes)),
];

#[rustfmt::skip]
const CLASS: &[Family<ClassStats>] = &[
    ("class_tx_packets_total", "Packets sent.", |class| count(class.packets)),
    ("class_tx_bytes_total", "Bytes sent.", |class| count(class.bytes)),
    ("class_ce_marked_total", "Packets on which the marker set CE.", |class| count(class.ce_marked)),
    ("class_drops_total", "Packets dropped.", |class| count(class.dropped)),
    ("class_backlog_packets", "Packets that wait.", |class| count(class.backlog_packets)),
    ("class_backlog_bytes", "Bytes that wait.", |class| count(class.backlog_bytes)),
];

#[rustfmt::skip]
const STEERING: &[Family<SteeringStats>] = &[
    ("steering_connections", "Entries in the table of TCP connections.", |it| count(it.connections)),
    ("steering_table_full_total", "SYNs for which there was no room.", |it| count(it.table_full)),
    ("steering_windows_lowered_total", "ACKs that were edited.", |it| count(it.windows_lowered)),
    ("steering_steered_packets_total", "TCP data that the window had under control.", |it| count(it.steered_packets)),
    ("steering_unsteered_packets_total", "TCP data that it had not.", |it| count(it.unsteered_packets)),
];

pub(super) fn render(stats: &Stats, dialect: Dialect) -> String {
    let of = |kind, name| Labels::of("kind", kind).and("name", name);
    let of_ports =
        stats.ports.iter().filter_map(|(name, it)| Some((of("port", name), it.queue.as_ref()?)));
    let of_loops = stats.loops.iter().map(|(name, it)| (of("loop", name), &it.queue));
    let of_ingresses = stats
        .ports
        .iter()
        .filter_map(|(name, it)| Some((of("ingress", name), it.ingress_queue.as_ref()?)));
    let queues = of_ports.chain(of_ingresses).chain(of_loops);
    let estimates = stats.estimates().map(|it| {
        (
            Labels::of("kind", it.kind).and("name", it.name).and("direction", it.direction),
            it.estimate,
        )
    });
    let classes = queues.clone().flat_map(|(labels, queue)| {
        queue.classes.iter().map(move |class| (labels.and("class", &class.name), class))
    });
    let steering = queues.clone().filter_map(|(labels, it)| Some((labels, it.steering.as_ref()?)));

    let of_subscribers = stats.subscribers.iter().flat_map(|it| {
        [("download", &it.download), ("upload", &it.upload)].map(|(direction, total)| {
            (Labels::of("kind", "subscribers").and("name", direction), &total.steering)
        })
    });

    let mut text = Text::new(dialect);
    write(&mut text, PORT, stats.ports.iter().map(|(name, it)| (Labels::of("port", name), it)));
    write(&mut text, LOOP, stats.loops.iter().map(|(name, it)| (Labels::of("loop", name), it)));
    write(&mut text, HIDDEN_LINK, estimates);
    write_drops(&mut text, stats);
    write(&mut text, QUEUE, queues.clone());
    write_delays(&mut text, queues);
    write(&mut text, CLASS, classes);
    write(&mut text, STEERING, steering.chain(of_subscribers));
    stats.subscribers.iter().for_each(|it| super::subscribers::render(&mut text, it));
    write(&mut text, KERNEL, stats.kernel.iter().map(|it| (Labels::default(), it)));
    write(&mut text, ROUTER, [(Labels::default(), stats)]);
    text.finish()
}

pub(super) fn write<'a, T: 'a>(
    text: &mut Text,
    families: &[Family<T>],
    members: impl IntoIterator<Item = (Labels, &'a T)>,
) {
    let members: Vec<_> = members.into_iter().collect();
    for (name, help, value) in families {
        text.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        for (labels, member) in &members {
            value(member).inspect(|value| text.sample(name, labels, value));
        }
    }
}

/// A rate misses the first drops of a series that did not exist before them, so ports have every
/// reason from the start. Loops, of which there can be thousands, have those that occurred.
fn write_drops(text: &mut Text, stats: &Stats) {
    text.family("port_drops_total", "counter", "Frames dropped, by reason.");
    for (name, port) in &stats.ports {
        for (reason, count) in port.drops.all() {
            text.sample("port_drops_total", &Labels::of("port", name).and("reason", reason), count);
        }
    }
    text.family("loop_drops_total", "counter", "Packets dropped, by reason.");
    for (name, loop_stats) in &stats.loops {
        for (reason, count) in loop_stats.drops.iter() {
            text.sample("loop_drops_total", &Labels::of("loop", name).and("reason", reason), count);
        }
    }
}

fn write_delays<'a>(text: &mut Text, queues: impl Iterator<Item = (Labels, &'a QueueStats)>) {
    text.family("queue_delay_seconds", "histogram", "How long sent packets waited.");
    for (labels, QueueStats { delay_histogram: delays, .. }) in queues {
        let bounds = delays.bounds_ms.iter().map(|millis| format!("{:?}", millis / 1e3));
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(&delays.counts) {
            text.sample("queue_delay_seconds_bucket", &labels.and("le", bound), count);
        }
        text.sample("queue_delay_seconds_count", &labels, delays.counts.last().unwrap_or(&0));
        text.sample("queue_delay_seconds_sum", &labels, delays.sum_ms / 1e3);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::base::stats::{BufferStats, DelayHistogram, DropReason};

    /// One of everything, with every count zero.
    fn everything() -> Stats {
        let queue = QueueStats {
            delay_histogram: DelayHistogram::new().buckets(),
            classes: vec![ClassStats::default()],
            steering: Some(SteeringStats::default()),
            ..QueueStats::default()
        };
        let mut loop_stats = LoopStats { queue: queue.clone(), ..LoopStats::default() };
        loop_stats.drops.count(DropReason::Aqm);
        loop_stats.sender.hidden_link = Some(EstimateStats::default());
        let port = PortStats {
            ingress_queue: Some(queue.clone()),
            ingress_rate_bps: Some(0),
            hidden_link: Some(Default::default()),
            queue: Some(queue),
            drops: loop_stats.drops.clone(),
            ..<_>::default()
        };
        Stats {
            ports: [("wan".into(), port)].into(),
            loops: [("hub".into(), loop_stats)].into(),
            buffers: Some(BufferStats { total: 0, free: 0 }),
            kernel: Some(KernelStats::default()),
            ..Stats::default()
        }
    }

    fn leaves(value: &Value, path: String) -> Vec<String> {
        let below = |key: &dyn std::fmt::Display, value| leaves(value, format!("{path}/{key}"));
        match value {
            Value::Object(map) => map.iter().flat_map(|(key, value)| below(key, value)).collect(),
            Value::Array(list) => (0..).zip(list).flat_map(|(key, it)| below(&key, it)).collect(),
            _ => vec![path],
        }
    }

    /// A statistic that is added later fails here until it has a metric.
    #[test]
    fn every_number_in_the_statistics_shows() {
        let before = render(&everything(), Dialect::OpenMetrics);
        let (json, mut tried) = (serde_json::to_value(everything()).unwrap(), 0);
        // The histogram stands for the percentiles.
        for path in leaves(&json, "".into()).iter().filter(|path| !path.contains("/delay_ms/")) {
            let mut changed = json.clone();
            let leaf = changed.pointer_mut(path).unwrap();
            *leaf = leaf.as_bool().map_or(8.into(), |is_set| (!is_set).into());
            // Names and addresses take no number.
            let Ok(stats) = serde_json::from_value(changed) else { continue };
            assert!(render(&stats, Dialect::OpenMetrics) != before, "{path} has no metric");
            tried += 1;
        }
        assert!(tried > 100, "{tried}");
    }

    #[test]
    fn values_are_in_bytes_and_seconds() {
        let (mut stats, mut delays) = (everything(), DelayHistogram::new());
        [50, 50, 200]
            .map(crate::Duration::from_micros)
            .into_iter()
            .for_each(|it| delays.record(it));
        let port = stats.ports.get_mut("wan").unwrap();
        port.rate_bps = Some(8_000_000);
        port.queue.as_mut().unwrap().delay_histogram = delays.buckets();
        let text = render(&stats, Dialect::Prometheus);
        for line in [
            r#"lotka_port_capacity_bytes_per_second{port="wan"} 1000000"#,
            r#"lotka_port_drops_total{port="wan",reason="no_route"} 0"#,
            r#"lotka_queue_delay_seconds_bucket{kind="port",name="wan",le="0.0001"} 2"#,
            r#"lotka_queue_delay_seconds_bucket{kind="port",name="wan",le="+Inf"} 3"#,
            r#"lotka_queue_delay_seconds_count{kind="port",name="wan"} 3"#,
        ] {
            assert!(text.lines().any(|own| own == line), "{line} is not in\n{text}");
        }
    }
}
