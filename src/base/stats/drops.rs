//! Every reason for which a frame is dropped. `docs/statistics.md` explains each.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Why a frame was dropped. It is displayed as in JSON, such as `queue_full`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $name,)*
        }

        const ALL: &[DropReason] = &[$(DropReason::$name,)*];
    };
}

reasons! {
    /// A header is cut short or inconsistent, or has a wrong checksum.
    Malformed,
    /// It is for another MAC.
    OtherMac,
    /// It is neither IP nor ARP.
    UnknownEthertype,
    /// Its source or destination may not be routed.
    Martian,
    /// It is a broadcast or a multicast, or may not leave its link.
    LinkScope,
    /// No route leads to its destination.
    NoRoute,
    /// Its TTL or hop limit ran out.
    TtlExpired,
    /// It exceeds the MTU, and may not be fragmented.
    TooBig,
    /// It is for the router, which has no use for it.
    NoListener,
    /// Its next hop did not answer ARP or NDP.
    NeighborUnreachable,
    /// Too many packets were waiting for ARP or NDP.
    NeighborQueueFull,
    /// The neighbour table had no room for its next hop.
    NeighborTableFull,
    /// Its queue was at its limit.
    QueueFull,
    /// A marker dropped it as a signal of congestion.
    Aqm,
    /// The port's emulated link lost it.
    EmulatedLoss,
    /// The port's emulated link had no room for it.
    DelayLineFull,
    /// Too many frames were waiting for the device.
    TxFull,
    /// The device accepted nothing for too long.
    TxStalled,
    /// The inbox of another worker was full.
    HandoffFull,
    /// No buffer was free, or its own had no headroom.
    NoBuffer,
    /// It is a message for a loop that the router does not have.
    UnknownLoop,
    /// It is a loop's message from another session, or came too late.
    StaleLoopMessage,
    /// It is a loop's message with a missing or wrong authentication tag.
    Unauthenticated,
    /// It is a loop's message that has come before.
    Duplicate,
    /// No port has its VLAN.
    UnknownVlan,
    /// A route says to drop it.
    Blackhole,
    /// An IP option or an extension header is wrong or refused.
    BadOption,
    /// It is neither from nor for a subscriber, and the config says to drop such traffic.
    UnknownSubscriber,
    /// It is a TCP ACK that had to wait, and a newer one says all that it did.
    RedundantAck,
    /// It is a loop's message in a version of the protocol that the config refuses.
    RefusedProtocol,
    /// It is a message of a loop's handshake, and too many have come.
    HandshakeLimit,
    /// Its source is behind a loop with a key, and it did not come out of that loop.
    BarePacket,
    /// It came out of a loop with a key, and its source is somewhere else.
    SpoofedSource,
}

/// A count for each reason. In JSON, reasons that never occurred are left out.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "BTreeMap<DropReason, u64>", from = "BTreeMap<DropReason, u64>")]
pub struct Drops([u64; ALL.len()]);

impl Default for Drops {
    fn default() -> Self {
        Self([0; ALL.len()])
    }
}

impl Drops {
    #[inline]
    pub(crate) fn count(&mut self, reason: DropReason) {
        self.add(reason, 1);
    }

    #[inline]
    pub(crate) fn add(&mut self, reason: DropReason, frames: usize) {
        self.0[reason as usize] += frames as u64;
    }

    /// The frames dropped for any reason.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Every reason, with its count.
    pub(crate) fn all(&self) -> impl Iterator<Item = (DropReason, u64)> {
        ALL.iter().copied().zip(self.0)
    }

    /// The reasons that occurred, with their counts.
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> {
        self.all().filter(|&(_, count)| count > 0)
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(ours, theirs)| *ours += theirs);
    }
}

impl std::fmt::Display for DropReason {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

impl From<Drops> for BTreeMap<DropReason, u64> {
    fn from(drops: Drops) -> Self {
        drops.iter().collect()
    }
}

impl From<BTreeMap<DropReason, u64>> for Drops {
    fn from(counts: BTreeMap<DropReason, u64>) -> Self {
        Self(std::array::from_fn(|index| counts.get(&ALL[index]).copied().unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_explains_every_reason() {
        let manual = include_str!("../../../docs/statistics.md");
        for reason in super::ALL {
            assert!(manual.contains(&format!("| `{reason}` |")), "{reason} is missing");
        }
    }
}
