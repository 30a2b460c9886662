//! A router's statistics, for people or as JSON.

use anyhow::Result;

use super::{Format, table::Table};
use crate::base::{
    stats::{NamedEstimate, Stats, ingress_name},
    units::Rate,
};

pub(super) fn print(stats: &Stats, format: Format) -> Result<()> {
    if format == Format::Json {
        return super::print_json(stats);
    }
    let tables = [
        ports(stats),
        queues(stats),
        hidden_links(stats),
        loops(stats),
        super::subscribers::totals(stats.subscribers.as_ref()),
        drops(stats),
    ];
    let shown: Vec<_> =
        tables.iter().filter(|table| !table.is_empty()).map(Table::to_string).collect();
    super::print(shown.join("\n"))
}

pub(super) fn rate(bits: Option<u64>) -> String {
    bits.map_or("-".into(), |bits| Rate::from_bps(bits).to_string())
}

fn ports(stats: &Stats) -> Table {
    let mut table =
        Table::new(&["PORT", "RATE", "RECEIVED", "SENT", "MARKED", "DROPPED", "LOST BY DEVICE"]);
    for (name, port) in &stats.ports {
        let counts = [
            port.rx_packets,
            port.tx_packets,
            port.ce_marked,
            port.drops.total(),
            port.rx_missed + port.tx_errors,
        ];
        table.row(
            [name.clone(), if port.link_up { rate(port.rate_bps) } else { "link down".into() }]
                .into_iter()
                .chain(counts.map(|count| count.to_string())),
        );
    }
    table
}

fn queues(stats: &Stats) -> Table {
    let mut table =
        Table::new(&["QUEUE", "PACKETS", "BYTES", "p50 ms", "p95 ms", "p99 ms", "MAX ms"]);
    let of_ports =
        stats.ports.iter().filter_map(|(name, port)| Some((name.clone(), port.queue.as_ref()?)));
    let of_loops =
        stats.loops.iter().map(|(name, loop_stats)| (format!("loop {name}"), &loop_stats.queue));
    let of_ingresses = stats
        .ports
        .iter()
        .filter_map(|(name, port)| Some((ingress_name(name), port.ingress_queue.as_ref()?)));
    for (name, queue) in of_ports.chain(of_ingresses).chain(of_loops) {
        let delay = queue.delay_ms;
        let delays =
            [delay.p50, delay.p95, delay.p99, delay.max].map(|millis| format!("{millis:.2}"));
        table.row(
            [name, queue.backlog_packets.to_string(), queue.backlog_bytes.to_string()]
                .into_iter()
                .chain(delays),
        );
    }
    table
}

fn hidden_links(stats: &Stats) -> Table {
    let mut table = Table::new(&[
        "HIDDEN LINK",
        "DIRECTION",
        "CAPACITY",
        "QUEUE ms",
        "TARGET ms",
        "BASE RTT ms",
    ]);
    for NamedEstimate { kind, name, direction, estimate } in stats.estimates() {
        let times = [Some(estimate.queue_ms), Some(estimate.target_ms), estimate.base_rtt_ms];
        let times = times.map(|millis| millis.map_or("-".into(), |millis| format!("{millis:.1}")));
        table.row(
            [format!("{kind} {name}"), direction.into(), rate(Some(estimate.capacity_bps))]
                .into_iter()
                .chain(times),
        );
    }
    table
}

pub(super) fn loops(stats: &Stats) -> Table {
    let mut table = Table::new(&[
        "LOOP",
        "PEER",
        "RATE",
        "ECHOED",
        "RTT ms",
        "MARKS",
        "SENT",
        "RECEIVED",
        "LOST",
        "REPAIRED",
        "MTU",
        "PROTOCOL",
        "ENCRYPTED",
    ]);
    for (name, loop_stats) in &stats.loops {
        let sender = &loop_stats.sender;
        table.row([
            name.clone(),
            if sender.up { "up" } else { "silent" }.into(),
            rate(Some(sender.rate_bps)),
            rate(sender.echoed_rate_bps),
            sender.min_rtt_ms.map_or("-".into(), |millis| format!("{millis:.2}")),
            format!("{:.0}%", 100.0 * sender.mark_fraction),
            sender.packets.to_string(),
            loop_stats.receiver.packets.to_string(),
            loop_stats.receiver.lost.to_string(),
            loop_stats.receiver.repair.repaired().to_string(),
            loop_stats.mtu.to_string(),
            loop_stats.protocol.map_or("-".into(), |version| version.to_string()),
            if loop_stats.encrypted { "yes" } else { "no" }.into(),
        ]);
    }
    table
}

fn drops(stats: &Stats) -> Table {
    let mut table = Table::new(&["DROPPED AT", "REASON", "PACKETS"]);
    let of_ports = stats.ports.iter().map(|(name, port)| (name.clone(), &port.drops));
    let of_loops =
        stats.loops.iter().map(|(name, loop_stats)| (format!("loop {name}"), &loop_stats.drops));
    for (name, drops) in of_ports.chain(of_loops) {
        for (reason, count) in drops.iter() {
            table.row([name.clone(), reason.to_string(), count.to_string()]);
        }
    }
    table
}
