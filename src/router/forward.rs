//! From a next hop to an outgoing port or loop.

use super::{Ingress, Pass, handoff::Task};
use crate::{
    io::{Buffer, Io},
    pipeline::Origin,
    route::NextHop,
    stats::DropReason,
    wire::{
        View,
        ethernet::{self, Mac},
        fragment::Fragments,
        icmp::Problem,
        ip, ipv4, ipv6,
    },
};

/// Why a packet with a route cannot simply follow it.
enum Obstacle {
    Source,
    Ttl,
    Size,
}

/// Counts this hop in the TTL of `packet`, if the packet may cross a link with this `mtu`.
#[inline(always)]
fn age(packet: &mut [u8], mtu: u16) -> Result<(), Obstacle> {
    let fits = packet.len() <= mtu.into();
    let check = |is_routable: bool, ttl: u8| match () {
        () if !is_routable => Err(Obstacle::Source),
        () if ttl <= 1 => Err(Obstacle::Ttl),
        () if !fits => Err(Obstacle::Size),
        () => Ok(()),
    };
    if ip::ethertype(packet) == ethernet::IPV4 {
        let (header, _) = ipv4::Header::split_mut(packet).ok_or(Obstacle::Source)?;
        check(header.has_routable_source(), header.ttl).map(|()| header.decrement_ttl())
    } else {
        let (header, _) = ipv6::Header::split_mut(packet).ok_or(Obstacle::Source)?;
        check(header.has_routable_source(), header.hop_limit).map(|()| header.hop_limit -= 1)
    }
}

impl<I: Io> Pass<'_, I> {
    /// The port by which packets for `hop` leave, and the largest that can.
    #[inline(always)]
    pub(super) fn way_out(&self, hop: NextHop) -> Option<(u16, u16)> {
        match hop {
            NextHop::Gateway { port, .. } | NextHop::OnLink { port } => {
                Some((port, self.shared.routing.interface(port).mtu))
            }
            NextHop::Loop(index) => {
                let plan = &self.shared.loops[usize::from(index)];
                Some((plan.port, plan.mtu))
            }
            _ => None,
        }
    }

    /// Routes a checked packet whose destination led to `hop`.
    #[inline(always)]
    pub(super) fn forward(&mut self, mut frame: I::Buffer, hop: NextHop, from: Ingress) {
        let Some((_, mtu)) = self.way_out(hop) else { return self.terminate(frame, hop, from) };
        match age(ethernet::payload_mut(frame.frame_mut()), mtu) {
            Ok(()) => self.send(frame, hop, from.origin),
            Err(obstacle) => self.overcome(obstacle, frame, hop, mtu, from),
        }
    }

    #[cold]
    fn overcome(
        &mut self,
        obstacle: Obstacle,
        frame: I::Buffer,
        hop: NextHop,
        mtu: u16,
        from: Ingress,
    ) {
        let (problem, reason) = match obstacle {
            Obstacle::Source => return self.discard(frame, from.port, DropReason::Martian),
            Obstacle::Ttl => (Problem::TimeExceeded, DropReason::TtlExpired),
            Obstacle::Size => (Problem::TooBig { mtu }, DropReason::TooBig),
        };
        if reason == DropReason::TooBig
            && let Some(fragments) = Fragments::new(frame.frame(), mtu.into())
        {
            for index in 0..fragments.count() {
                let len = fragments.frame_len(index);
                if let Some(piece) =
                    self.generate(from.port, len, |piece| fragments.emit_frame(index, piece))
                {
                    self.forward(piece, hop, from);
                }
            }
            return self.consume(frame);
        }
        self.reject(frame, from.port, problem, reason);
    }

    /// Sends a packet to `hop` as it is.
    #[inline(always)]
    pub(super) fn send(&mut self, frame: I::Buffer, hop: NextHop, origin: Origin) {
        match (hop, self.link_address(hop, frame.frame())) {
            (_, Some((port, mac))) => self.send_to_mac(frame, port, mac, origin),
            (NextHop::Loop(index), _) => self.dispatch(Task::EnterLoop { index, origin }, frame),
            _ => self.dispatch(Task::Resolve { hop, origin }, frame),
        }
    }

    /// The port and the MAC by which `frame` reaches `hop`, if the neighbour is known.
    #[inline(always)]
    pub(super) fn link_address(&self, hop: NextHop, frame: &[u8]) -> Option<(u16, Mac)> {
        self.shared.routing.link_address(hop, || ip::destination(ethernet::payload(frame)))
    }

    /// Fills in the Ethernet addresses of a frame that leaves `port` for `mac`.
    #[inline(always)]
    pub(super) fn address(&self, frame: &mut I::Buffer, port: u16, mac: Mac) {
        if let Some((link, _)) = ethernet::Header::split_mut(frame.frame_mut()) {
            (link.destination, link.source) = (mac, self.shared.routing.interface(port).mac);
        }
    }

    #[inline(always)]
    pub(super) fn send_to_mac(
        &mut self,
        mut frame: I::Buffer,
        port: u16,
        mac: Mac,
        origin: Origin,
    ) {
        self.address(&mut frame, port, mac);
        self.transmit(frame, port, origin);
    }

    /// Sends a finished frame on `port`.
    #[inline(always)]
    pub(super) fn transmit(&mut self, frame: I::Buffer, port: u16, origin: Origin) {
        match self.shared.port_owners[usize::from(port)] {
            None => self.own.ports[usize::from(port)].push_direct(frame),
            Some(_) => self.dispatch(Task::Transmit { port, origin }, frame),
        }
    }
}
