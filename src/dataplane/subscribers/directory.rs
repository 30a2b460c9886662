//! Finds the circuit of a packet by its addresses. All workers read the same directory, and a
//! reload replaces it.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Direction, classes::Class};
use crate::{
    dataplane::route::trie::{self, Prefix, Trie},
    wire::{
        flow::{Flow, Hasher},
        ip::{self, Ecn},
    },
};

/// The most memory for IPv6 addresses. One that is far from all others takes up to 13 KiB.
pub(crate) const DIRECTORY_MEBIBYTES: usize = 1024;

/// Where a circuit's queues are. It keeps its place across reloads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub worker: u8,
    pub slot: u32,
}

impl Place {
    const SLOT_BITS: u32 = 24;

    /// A value for a trie, in which zero stands for no circuit.
    fn pack(self) -> u32 {
        u32::from(self.worker) << Self::SLOT_BITS | (self.slot + 1)
    }

    #[inline(always)]
    fn unpack(value: u32) -> Option<Self> {
        let slot = (value & ((1 << Self::SLOT_BITS) - 1)).checked_sub(1)?;
        Some(Self { worker: (value >> Self::SLOT_BITS) as u8, slot })
    }
}

/// Which of a packet's addresses may be a subscriber's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lookup {
    Source,
    Destination,
    /// A packet from one subscriber to another is first an upload, and then a download.
    Both,
}

/// What a circuit's queue needs to know of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub place: Place,
    pub direction: Direction,
    /// Whether it is an upload that is also another circuit's download.
    pub is_for_subscriber: bool,
    pub(super) ecn: Ecn,
    pub(super) class: Class,
    pub(super) is_tcp: bool,
    /// Hashes of its flow, and of its address on the subscriber's side.
    pub(super) flow: u64,
    pub(super) host: u64,
}

pub(crate) enum Verdict {
    Subscriber(Arrival),
    /// It is IP, and of no subscriber.
    Unknown,
    NotIp,
}

pub(crate) struct Directory {
    v4: Trie<4>,
    v6: Trie<16>,
    pub hasher: Hasher,
    /// The bits of the DSCP that are heeded: all or none.
    dscp_mask: u8,
}

/// The prefixes of each IP version.
fn split(entries: impl Iterator<Item = (IpNet, u32)>) -> (Vec<Prefix<4>>, Vec<Prefix<16>>) {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    for (prefix, value) in entries {
        let len = prefix.prefix_len();
        match prefix.network() {
            IpAddr::V4(network) => v4.push(Prefix { network: network.octets(), len, value }),
            IpAddr::V6(network) => v6.push(Prefix { network: network.octets(), len, value }),
        }
    }
    (v4, v6)
}

impl Directory {
    pub fn new(
        entries: impl Iterator<Item = (IpNet, Place)>,
        hasher: Hasher,
        ignores_dscp: bool,
    ) -> Self {
        let (v4, v6) = split(entries.map(|(prefix, place)| (prefix, place.pack())));
        Self {
            v4: Trie::new(v4, |_| false),
            v6: Trie::new(v6, |_| false),
            hasher,
            dscp_mask: if ignores_dscp { 0 } else { u8::MAX },
        }
    }

    pub fn fits_in_memory(prefixes: impl Iterator<Item = IpNet>) -> bool {
        let (_, mut v6) = split(prefixes.map(|prefix| (prefix, 0)));
        v6.sort_unstable();
        trie::size(&v6) <= DIRECTORY_MEBIBYTES << 20
    }

    #[inline(always)]
    fn find(&self, address: IpAddr) -> Option<Place> {
        Place::unpack(match address {
            IpAddr::V4(address) => self.v4.lookup(address.octets()),
            IpAddr::V6(address) => self.v6.lookup(address.octets()),
        })
    }

    #[inline(always)]
    pub fn classify(&self, frame: &[u8], lookup: Lookup) -> Verdict {
        Flow::read(
            frame,
            None,
            #[inline(always)]
            |flow, _| {
                if flow.destination.is_unspecified() {
                    return Verdict::NotIp;
                }
                let find_unless = |other, address| (lookup != other).then(|| self.find(address))?;
                let sender = find_unless(Lookup::Destination, flow.source);
                let receiver = find_unless(Lookup::Source, flow.destination);
                Verdict::Subscriber(match (sender, receiver) {
                    (Some(place), _) => Arrival {
                        is_for_subscriber: receiver.is_some(),
                        ..self.arrival(flow, place, Direction::Upload)
                    },
                    (None, Some(place)) => self.arrival(flow, place, Direction::Download),
                    (None, None) => return Verdict::Unknown,
                })
            },
        )
    }

    /// Describes a packet of `flow` for the circuit at `place`.
    #[inline(always)]
    pub fn arrival(&self, flow: &Flow, place: Place, direction: Direction) -> Arrival {
        let host = match direction {
            Direction::Download => flow.destination,
            Direction::Upload => flow.source,
        };
        let class = Class::of_dscp((flow.traffic_class >> 2) & self.dscp_mask);
        // A reload can give an address to another circuit while its packets wait in the old one.
        let host = self.hasher.address(host, u64::from(place.slot) << 2 | class as u64);
        Arrival {
            place,
            direction,
            is_for_subscriber: false,
            class,
            is_tcp: flow.protocol == ip::TCP,
            ecn: Ecn::of(flow.traffic_class),
            flow: self.hasher.flow(flow) ^ host,
            host,
        }
    }
}
