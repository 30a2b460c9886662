//! What a router counts, in the shape of `lotka stats --json`. See [`Router::stats`].
//!
//! Counters run from the router's start. Bytes are those of Ethernet frames without the FCS.
//!
//! [`Router::stats`]: crate::Router::stats

mod delay;
mod drops;
mod kernel;
mod rows;
mod subscribers;

pub(crate) use delay::DelayHistogram;
pub use delay::{Buckets, Percentiles};
pub use drops::{DropReason, Drops};
pub(crate) use kernel::{KernelStats, LeftOut};
pub(crate) use rows::{FlowStats, NeighborRow, PathRow, RouteRow};
pub(crate) use subscribers::{
    CircuitStats, CircuitTraffic, NodeStats, NodeTraffic, SubscriberStats, TotalTraffic,
};

use std::{collections::BTreeMap, net::SocketAddr};

use serde::{Deserialize, Serialize};

/// A snapshot of a router's counters. Every frame is accounted for:
/// received + generated = sent + consumed + dropped + queued.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// The ports, by their names.
    pub ports: BTreeMap<String, PortStats>,
    /// The loops, by their names.
    pub loops: BTreeMap<String, LoopStats>,
    /// Frames that the router made: ARP, NDP, ICMP and loop messages.
    pub generated: u64,
    /// Frames that were meant for the router.
    pub consumed: u64,
    /// Frames that the router holds. One worker's figure can be negative, since a frame on its
    /// way to another worker counts for the sender until the receiver discounts it.
    pub queued: i64,
    /// The pool of a router with devices.
    pub(crate) buffers: Option<BufferStats>,
    /// What a running router with twins has taken from the kernel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kernel: Option<KernelStats>,
    /// The circuits and nodes of a router with `[subscribers]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subscribers: Option<SubscriberStats>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct BufferStats {
    pub total: u64,
    /// Neither queued nor in a device's ring.
    pub free: u64,
}

/// One port's counters.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortStats {
    /// Whether its link is up.
    #[serde(default)]
    pub link_up: bool,
    /// Frames received.
    pub rx_packets: u64,
    /// Bytes received.
    pub rx_bytes: u64,
    /// Frames sent.
    pub tx_packets: u64,
    /// Bytes sent.
    pub tx_bytes: u64,
    /// Packets that its pipeline marked with CE.
    pub ce_marked: u64,
    /// Frames dropped on their way in or out.
    pub drops: Drops,
    /// Frames that the device lost before the router saw them.
    pub rx_missed: u64,
    /// Frames that count as sent, and that the device then refused.
    pub tx_errors: u64,
    /// The shaper's present rate.
    pub rate_bps: Option<u64>,
    /// Its pipeline, if it has one.
    pub queue: Option<QueueStats>,
    /// The present rate of the shaper of its ingress pipeline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ingress_rate_bps: Option<u64>,
    /// Its ingress pipeline, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ingress_queue: Option<QueueStats>,
    /// What `auto` has found, on a port without a loop.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hidden_link: Option<HiddenLinkStats>,
}

/// What tables call the ingress pipeline of the port with this name.
pub(crate) fn ingress_name(port: &str) -> String {
    format!("{port} ingress")
}

/// The link behind a port whose rate is `auto`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HiddenLinkStats {
    /// The direction of what leaves by the port.
    pub outbound: EstimateStats,
    /// The direction of what arrives.
    pub inbound: EstimateStats,
    /// Pings to the hosts in the port's `probe`.
    pub probes_sent: u64,
    /// The replies to those.
    pub probes_answered: u64,
}

/// One direction of a link that hides its capacity and its queue.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EstimateStats {
    /// Its capacity. While the link is not full, this is only as high as the traffic needs.
    pub capacity_bps: u64,
    /// How long packets wait in its queue.
    pub queue_ms: f64,
    /// The wait that is aimed at, which grows with the link's jitter.
    pub target_ms: f64,
    /// The round trip without queueing, once it has been measured.
    pub base_rtt_ms: Option<f64>,
}

/// The state of the pipeline of a port or a loop.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueStats {
    /// Packets that wait now.
    pub backlog_packets: u64,
    /// Bytes that wait now.
    pub backlog_bytes: u64,
    /// How long packets waited, over all of them since the start.
    pub delay_ms: Percentiles,
    /// The same delays, as a histogram.
    #[serde(default)]
    pub delay_histogram: Buckets,
    /// Its classes, in the order of the pipeline file.
    pub classes: Vec<ClassStats>,
    /// Its steering of TCP senders, if it steers.
    pub steering: Option<SteeringStats>,
}

impl QueueStats {
    pub(crate) fn ce_marked(&self) -> u64 {
        self.classes.iter().map(|class| class.ce_marked).sum()
    }

    /// Adds another worker's pipeline for the same port.
    fn merge(&mut self, other: &Self) {
        self.backlog_packets += other.backlog_packets;
        self.backlog_bytes += other.backlog_bytes;
        self.delay_ms.raise_to(other.delay_ms);
        self.delay_histogram.merge(&other.delay_histogram);
        for (ours, theirs) in self.classes.iter_mut().zip(&other.classes) {
            ours.packets += theirs.packets;
            ours.bytes += theirs.bytes;
            ours.ce_marked += theirs.ce_marked;
            ours.dropped += theirs.dropped;
            ours.backlog_packets += theirs.backlog_packets;
            ours.backlog_bytes += theirs.backlog_bytes;
        }
    }
}

/// One class of a pipeline.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClassStats {
    /// Its name in the pipeline file.
    pub name: String,
    /// Packets sent.
    pub packets: u64,
    /// Bytes sent.
    pub bytes: u64,
    /// Packets marked with CE.
    pub ce_marked: u64,
    /// Packets dropped, by its marker or for lack of room.
    pub dropped: u64,
    /// Packets that wait now.
    pub backlog_packets: u64,
    /// Bytes that wait now.
    pub backlog_bytes: u64,
}

/// What a pipeline has done to TCP's receive windows.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SteeringStats {
    /// Connections that are tracked now.
    pub connections: u64,
    /// SYNs for which the table had no room.
    pub table_full: u64,
    /// ACKs whose window was lowered.
    pub windows_lowered: u64,
    /// TCP packets whose sender was held by the window.
    pub steered_packets: u64,
    /// TCP data packets whose sender was not.
    pub unsteered_packets: u64,
}

/// Both directions between this router and one peer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LoopStats {
    /// Where messages go; `None` until a peer that dials in has done so.
    pub peer: Option<SocketAddr>,
    /// The version of the loop protocol that is in use; `None` without a session.
    #[serde(default)]
    pub protocol: Option<u8>,
    /// Whether the packets in it are encrypted.
    #[serde(default)]
    pub encrypted: bool,
    /// The largest inner packet that it can send.
    #[serde(default)]
    pub mtu: u16,
    /// The direction towards the peer.
    pub sender: SenderStats,
    /// The direction from the peer.
    pub receiver: ReceiverStats,
    /// The sender's pipeline.
    pub queue: QueueStats,
    /// Packets that the sender's pipeline dropped.
    pub drops: Drops,
}

/// The sending end of a loop. Its rates and bytes count frames before they are wrapped.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SenderStats {
    /// Whether feedback is arriving.
    pub up: bool,
    /// The rate at which it paces now.
    pub rate_bps: u64,
    /// What the peer last said it can pass on, if it knows a limit.
    pub echoed_rate_bps: Option<u64>,
    /// The capacity that `auto` has found.
    pub estimated_rate_bps: Option<u64>,
    /// All that `auto` has found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hidden_link: Option<EstimateStats>,
    /// The fraction of its packets that arrive marked, from 0 to 1.
    pub mark_fraction: f64,
    /// The fraction of its messages that are lost with no sign of congestion, from 0 to 1.
    #[serde(default)]
    pub random_loss: f64,
    /// The whole capacity of a bottleneck for which traffic outside the loop competes.
    #[serde(default)]
    pub shared_capacity_bps: Option<u64>,
    /// The loop's round trip without queueing, once it has been measured.
    pub min_rtt_ms: Option<f64>,
    /// Bytes that have been sent, and that no report has covered yet.
    pub in_flight_bytes: u64,
    /// Packets sent.
    pub packets: u64,
    /// Bytes sent.
    pub bytes: u64,
    /// Reports received.
    pub reports: u64,
    /// Packets sent again.
    #[serde(default)]
    pub retransmissions: u64,
    /// Messages sent for forward error correction.
    #[serde(default)]
    pub parity_packets: u64,
    /// How often its keys have been renewed.
    #[serde(default)]
    pub rekeys: u64,
}

/// The receiving end of a loop. Its bytes count frames after they are unwrapped.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// Packets received.
    pub packets: u64,
    /// Bytes received.
    pub bytes: u64,
    /// Packets that were marked with CE on the path.
    pub ce_packets: u64,
    /// Packets that the virtual queue marked.
    pub virtual_marks: u64,
    /// Messages that were sent and have not arrived.
    pub lost: u64,
    /// The backlog of the virtual queue.
    pub virtual_queue_bytes: u64,
    /// The sender's estimate of how many flows it carries.
    pub flows: u64,
    /// The part of its exit that the loop may use.
    pub share: f64,
    /// What became of the packets that were lost.
    #[serde(default)]
    pub repair: RepairStats,
}

/// The repair of loss, as a loop's receiver sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairStats {
    /// Missing packets that came in a retransmission.
    pub by_retransmission: u64,
    /// Missing packets that were rebuilt from parity.
    pub by_parity: u64,
    /// Missing packets that it stopped waiting for.
    pub unrepaired: u64,
    /// Packets that came again when they were no longer missing.
    pub redundant: u64,
    /// Packets that now wait for an earlier one of their flow.
    pub waiting_packets: u64,
}

impl RepairStats {
    pub(crate) fn repaired(&self) -> u64 {
        self.by_retransmission + self.by_parity
    }
}

/// One direction of a hidden link, and whose it is.
pub(crate) struct NamedEstimate<'a> {
    /// `port` or `loop`.
    pub kind: &'static str,
    pub name: &'a str,
    /// `outbound` or `inbound`.
    pub direction: &'static str,
    pub estimate: &'a EstimateStats,
}

impl Stats {
    /// All that `auto` has found, for ports and then for loops.
    pub(crate) fn estimates(&self) -> impl Iterator<Item = NamedEstimate<'_>> {
        let links =
            self.ports.iter().filter_map(|(name, port)| Some((name, port.hidden_link.as_ref()?)));
        let of_ports = links.flat_map(|(name, link)| {
            [("outbound", &link.outbound), ("inbound", &link.inbound)].map(
                |(direction, estimate)| NamedEstimate { kind: "port", name, direction, estimate },
            )
        });
        of_ports.chain(self.loops.iter().filter_map(|(name, own)| {
            let estimate = own.sender.hidden_link.as_ref()?;
            Some(NamedEstimate { kind: "loop", name, direction: "outbound", estimate })
        }))
    }

    /// Adds the counters of another worker of the same router.
    pub(crate) fn merge(&mut self, other: Self) {
        for (name, theirs) in other.ports {
            let ours = self.ports.entry(name).or_default();
            ours.link_up = theirs.link_up;
            ours.rx_packets += theirs.rx_packets;
            ours.rx_bytes += theirs.rx_bytes;
            ours.tx_packets += theirs.tx_packets;
            ours.tx_bytes += theirs.tx_bytes;
            ours.ce_marked += theirs.ce_marked;
            ours.drops.merge(&theirs.drops);
            match (&mut ours.queue, theirs.queue) {
                (Some(ours), Some(theirs)) => ours.merge(&theirs),
                (ours, theirs) => *ours = ours.take().or(theirs),
            }
            // Only one worker reports these, or all the same.
            ours.rate_bps = ours.rate_bps.or(theirs.rate_bps);
            ours.ingress_rate_bps = ours.ingress_rate_bps.or(theirs.ingress_rate_bps);
            ours.ingress_queue = ours.ingress_queue.take().or(theirs.ingress_queue);
            ours.hidden_link = ours.hidden_link.take().or(theirs.hidden_link);
        }
        self.loops.extend(other.loops);
        self.generated += other.generated;
        self.consumed += other.consumed;
        self.queued += other.queued;
        self.merge_subscribers(other.subscribers);
    }

    pub(crate) fn merge_subscribers(&mut self, other: Option<SubscriberStats>) {
        if let Some(other) = other {
            self.subscribers.get_or_insert_default().merge(other);
        }
    }
}
