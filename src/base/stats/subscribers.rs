//! The counters of `[subscribers]`: of all together, of each node, and of each circuit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::SteeringStats;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SubscriberStats {
    pub download: TotalTraffic,
    pub upload: TotalTraffic,
    /// IP traffic that was neither from nor for a subscriber, whatever then happened to it.
    pub unknown_packets: u64,
    pub unknown_bytes: u64,
    /// By their names.
    pub nodes: BTreeMap<String, NodeStats>,
    /// By their IDs. There can be many, so they are left out unless they are asked for.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub circuits: BTreeMap<String, CircuitStats>,
}

/// One direction of all circuits, also of those that a reload has removed.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct TotalTraffic {
    pub packets: u64,
    pub bytes: u64,
    pub ce_marked: u64,
    pub dropped: u64,
    pub backlog_packets: u64,
    pub steering: SteeringStats,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeStats {
    pub parent: Option<String>,
    pub download: NodeTraffic,
    pub upload: NodeTraffic,
}

/// One direction of a node.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeTraffic {
    /// The limit now; `None` for a virtual node.
    pub limit_bps: Option<u64>,
    /// What passed in the last whole second.
    pub rate_bps: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CircuitStats {
    pub name: String,
    pub parent: Option<String>,
    pub addresses: Vec<String>,
    /// The TCP round trips between the router and each side, if one was timed lately.
    pub subscriber_rtt_ms: Option<f64>,
    pub internet_rtt_ms: Option<f64>,
    pub download: CircuitTraffic,
    pub upload: CircuitTraffic,
}

/// One direction of a circuit.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CircuitTraffic {
    pub min_bps: u64,
    pub max_bps: u64,
    /// What it sent in the last whole second, and the mean wait of those packets.
    pub rate_bps: u64,
    pub delay_ms: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub ce_marked: u64,
    pub dropped: u64,
    pub backlog_bytes: u64,
}

impl SubscriberStats {
    /// Adds the counters of another worker, or another page of the same one.
    pub fn merge(&mut self, other: Self) {
        self.download.merge(other.download);
        self.upload.merge(other.upload);
        self.unknown_packets += other.unknown_packets;
        self.unknown_bytes += other.unknown_bytes;
        for (name, theirs) in other.nodes {
            let ours = self.nodes.entry(name).or_default();
            ours.parent = theirs.parent;
            ours.download.merge(theirs.download);
            ours.upload.merge(theirs.upload);
        }
        // A circuit has one owner, so only one worker reports it.
        self.circuits.extend(other.circuits);
    }
}

impl TotalTraffic {
    fn merge(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.ce_marked += other.ce_marked;
        self.dropped += other.dropped;
        self.backlog_packets += other.backlog_packets;
        let (ours, theirs) = (&mut self.steering, other.steering);
        ours.connections += theirs.connections;
        ours.table_full += theirs.table_full;
        ours.windows_lowered += theirs.windows_lowered;
        ours.steered_packets += theirs.steered_packets;
        ours.unsteered_packets += theirs.unsteered_packets;
    }
}

impl NodeTraffic {
    fn merge(&mut self, other: Self) {
        self.limit_bps = other.limit_bps;
        self.rate_bps += other.rate_bps;
        self.bytes += other.bytes;
    }
}
