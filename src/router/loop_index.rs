//! Finding the loop that a message belongs to.

use std::net::IpAddr;

use crate::{
    base::io::Buffer,
    config,
    dataplane::loops::Datagram,
    wire::{
        View,
        ip::{self, Fragmentation, Packet},
        udp,
    },
};

/// What a packet for one of the router's own addresses has to do with its loops.
pub(super) enum Match {
    /// It is a message for the loop in this slot.
    Loop(u16),
    /// It is for a UDP port that loops use, but for none of them.
    UnknownLoop,
    Other,
}

/// What tells one loop's messages from another's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Identity {
    udp_port: u16,
    id: u16,
    /// The peer's address, unless the peer dials in.
    peer: u128,
}

impl Identity {
    #[inline(always)]
    fn new(udp_port: u16, id: u16, peer: Option<IpAddr>) -> Self {
        // No peer can have a multicast address, so those stand for IPv4 ones and for none.
        let peer = match peer {
            Some(IpAddr::V6(peer)) => peer.to_bits(),
            Some(IpAddr::V4(peer)) => 0xff << 120 | u128::from(peer.to_bits()),
            None => u128::MAX,
        };
        Self { udp_port, id, peer }
    }

    /// What `packet` states, if it can be a loop's message.
    #[inline(always)]
    fn of(packet: &Packet) -> Option<Self> {
        let source = Some(packet.ip_fields.source).filter(|source| !source.is_multicast())?;
        Some(Self::new(udp_port(packet)?, Datagram::loop_id(packet)?, Some(source)))
    }
}

/// The destination port of a whole UDP datagram.
#[inline(always)]
fn udp_port(packet: &Packet) -> Option<u16> {
    let is_udp =
        packet.ip_fields.protocol == ip::UDP && packet.fragmentation == Fragmentation::Whole;
    Some(udp::Header::split(packet.payload).filter(|_| is_udp)?.0.destination_port.get())
}

/// Each loop's identity and slot, sorted by the identity.
pub(super) struct LoopIndex(Vec<(Identity, u16)>);

impl LoopIndex {
    pub fn new(slots: &[Option<config::Loop>]) -> Self {
        let identity = |config_loop: &config::Loop| {
            Identity::new(
                config_loop.encapsulation.udp_port,
                config_loop.encapsulation.id,
                config_loop.peer,
            )
        };
        let entry =
            |(config_loop, slot): (&Option<_>, u16)| Some((identity(config_loop.as_ref()?), slot));
        let mut sorted: Vec<_> = slots.iter().zip(0..).filter_map(entry).collect();
        sorted.sort_unstable();
        Self(sorted)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The slot of the loop that all `frames` are messages for, if there is one. That holds for most
    /// bursts, which then need one search.
    #[inline]
    pub fn common_loop(&self, frames: &[impl Buffer]) -> Option<u16> {
        let first = Packet::of_frame(frames.first()?.frame())?;
        let identity = Identity::of(&first)?;
        for frame in frames {
            (Identity::of(&Packet::of_frame(frame.frame())?)? == identity).then_some(())?;
        }
        self.find(first.ip_fields.source, identity.udp_port, identity.id)
    }

    #[inline(always)]
    pub fn classify(&self, packet: &Packet) -> Match {
        let Some(udp_port) = udp_port(packet) else { return Match::Other };
        let source = packet.ip_fields.source;
        match Datagram::loop_id(packet).and_then(|id| self.find(source, udp_port, id)) {
            Some(slot) => Match::Loop(slot),
            None if self.listens_on(udp_port) => Match::UnknownLoop,
            None => Match::Other,
        }
    }

    #[inline]
    fn listens_on(&self, udp_port: u16) -> bool {
        self.0.binary_search_by_key(&udp_port, |(identity, _)| identity.udp_port).is_ok()
    }

    /// The slot of the loop with this peer, or else of one whose peer dials in.
    #[inline(always)]
    fn find(&self, source: IpAddr, udp_port: u16, id: u16) -> Option<u16> {
        let position = |peer| {
            self.0
                .binary_search_by_key(&Identity::new(udp_port, id, peer), |&(identity, _)| identity)
                .ok()
        };
        position(Some(source))
            .filter(|_| !source.is_multicast())
            .or_else(|| position(None))
            .map(|position| self.0[position].1)
    }
}
