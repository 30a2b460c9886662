//! Subscribers and their nodes, as tables.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{report::rate, table::Table};
use crate::base::stats::{CircuitStats, SubscriberStats};

pub(super) fn has_address(circuit: &CircuitStats, address: IpAddr) -> bool {
    let prefixes = circuit.addresses.iter().filter_map(|prefix| prefix.parse::<IpNet>().ok());
    prefixes.into_iter().any(|prefix| prefix.contains(&address))
}

pub(super) fn totals(stats: Option<&SubscriberStats>) -> Table {
    let mut table = Table::new(&["SUBSCRIBERS", "PACKETS", "BYTES", "MARKED", "DROPPED", "QUEUED"]);
    let Some(stats) = stats else { return table };
    for (name, it) in [("download", stats.download), ("upload", stats.upload)] {
        let counts = [it.packets, it.bytes, it.ce_marked, it.dropped, it.backlog_packets];
        table.row([name.into()].into_iter().chain(counts.map(|count| count.to_string())));
    }
    table.row([
        "unknown".into(),
        stats.unknown_packets.to_string(),
        stats.unknown_bytes.to_string(),
    ]);
    table
}

pub(super) fn nodes(stats: &SubscriberStats) -> Table {
    let mut table = Table::new(&["NODE", "PARENT", "DOWNLOAD", "LIMIT", "UPLOAD", "LIMIT"]);
    for (name, node) in &stats.nodes {
        let rates = [node.download, node.upload].map(|it| [Some(it.rate_bps), it.limit_bps]);
        let names = [name.clone(), node.parent.clone().unwrap_or("-".into())];
        table.row(names.into_iter().chain(rates.into_iter().flatten().map(rate)));
    }
    table
}

pub(super) fn circuits(stats: &SubscriberStats) -> Table {
    let mut table = Table::new(&[
        "CIRCUIT",
        "NAME",
        "PARENT",
        "DOWNLOAD",
        "MAX",
        "UPLOAD",
        "MAX",
        "DELAY ms",
        "SUBSCRIBER RTT",
        "INTERNET RTT",
        "MARKED",
        "DROPPED",
    ]);
    for (id, circuit) in &stats.circuits {
        let CircuitStats { name, parent, download, upload, .. } = circuit;
        let rates = [download.rate_bps, download.max_bps, upload.rate_bps, upload.max_bps];
        let delay = download.delay_ms.into_iter().chain(upload.delay_ms).reduce(f64::max);
        let times = [delay, circuit.subscriber_rtt_ms, circuit.internet_rtt_ms];
        let counts = [download.ce_marked + upload.ce_marked, download.dropped + upload.dropped];
        table.row(
            [id.clone(), name.clone(), parent.clone().unwrap_or("-".into())]
                .into_iter()
                .chain(rates.map(|bits| rate(Some(bits))))
                .chain(times.map(|time| time.map_or("-".into(), |millis| format!("{millis:.2}"))))
                .chain(counts.map(|count| count.to_string())),
        );
    }
    table
}
