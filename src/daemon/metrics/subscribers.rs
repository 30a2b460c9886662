//! The metrics of `[subscribers]`. Their number is bounded: circuits show only in the totals, and
//! of a large network only the upper nodes have series.

use super::{
    families::{Family, count, in_bytes, write},
    text::{Labels, Text},
};
use crate::base::stats::{NodeStats, NodeTraffic, SubscriberStats, TotalTraffic};

/// The most nodes that have series.
const NODE_LIMIT: usize = 500;

#[rustfmt::skip]
const ALL: &[Family<SubscriberStats>] = &[
    ("subscribers_unknown_packets_total", "IP packets of no subscriber.", |it| count(it.unknown_packets)),
    ("subscribers_unknown_bytes_total", "Their bytes.", |it| count(it.unknown_bytes)),
    ("subscribers_nodes", "Nodes in the network, also those without series.", |it| count(it.nodes.len() as u64)),
];

#[rustfmt::skip]
const TOTAL: &[Family<TotalTraffic>] = &[
    ("subscribers_tx_packets_total", "Packets that circuits have sent.", |it| count(it.packets)),
    ("subscribers_tx_bytes_total", "Bytes that circuits have sent.", |it| count(it.bytes)),
    ("subscribers_ce_marked_total", "Packets on which a circuit set CE.", |it| count(it.ce_marked)),
    ("subscribers_drops_total", "Packets that circuits have dropped.", |it| count(it.dropped)),
    ("subscribers_backlog_packets", "Packets that wait in circuits.", |it| count(it.backlog_packets)),
];

#[rustfmt::skip]
const NODE: &[Family<NodeTraffic>] = &[
    ("node_bytes_total", "Bytes that have passed the node.", |it| count(it.bytes)),
    ("node_limit_bytes_per_second", "The node's present limit.", |it| in_bytes(it.limit_bps?)),
];

pub(super) fn render(text: &mut Text, stats: &SubscriberStats) {
    write(text, ALL, [(Labels::default(), stats)]);
    let totals = [("download", &stats.download), ("upload", &stats.upload)];
    write(text, TOTAL, totals.map(|(direction, it)| (Labels::of("direction", direction), it)));

    // The choice depends on the files alone, so that series do not come and go with the traffic.
    let parent = |node: &&NodeStats| stats.nodes.get(node.parent.as_ref()?);
    let mut nodes: Vec<_> = stats.nodes.iter().collect();
    nodes.sort_by_cached_key(|&(_, node)| {
        // Pages from before and after a reload could make a cycle of parents.
        std::iter::successors(Some(node), parent).take(NODE_LIMIT).count()
    });
    let members = nodes.into_iter().take(NODE_LIMIT).flat_map(|(name, node)| {
        [("download", &node.download), ("upload", &node.upload)]
            .map(|(direction, it)| (Labels::of("node", name).and("direction", direction), it))
    });
    write(text, NODE, members);
}

#[cfg(test)]
mod tests {
    use super::{super::text::Dialect, *};

    #[test]
    fn only_the_upper_nodes_of_a_large_network_have_series() {
        let mut stats = SubscriberStats::default();
        for index in 0..2000 {
            let node = NodeStats { parent: Some("z \"hill\"".into()), ..NodeStats::default() };
            stats.nodes.insert(format!("ap {index}"), node);
            stats.circuits.insert(index.to_string(), <_>::default());
        }
        let site = stats.nodes.entry("z \"hill\"".into()).or_default();
        site.upload.limit_bps = Some(8000);
        let mut text = Text::new(Dialect::Prometheus);
        render(&mut text, &stats);
        let text = text.finish();
        let line =
            r#"lotka_node_limit_bytes_per_second{node="z \"hill\"",direction="upload"} 1000"#;
        assert!(text.lines().any(|own| own == line), "{text}");
        assert_eq!(text.lines().filter(|line| line.starts_with("lotka_node_bytes")).count(), 1000);
        assert!(text.lines().count() < 1100);
    }
}
