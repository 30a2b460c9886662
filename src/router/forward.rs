//! From a next hop to an outgoing port or loop.

use super::{Ingress, Pass, handoff::Task};
use crate::{
    io::{Buffer, Burst, Io},
    pipeline::Origin,
    route::{NextHop, RoutingTable},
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
fn age(packet: &mut [u8], mtu: u16, routing: &RoutingTable) -> Result<(), Obstacle> {
    let fits = packet.len() <= mtu.into();
    let check = |is_routable: bool, ttl: u8| match () {
        () if !is_routable => Err(Obstacle::Source),
        () if ttl <= 1 => Err(Obstacle::Ttl),
        () if !fits => Err(Obstacle::Size),
        () => Ok(()),
    };
    if ip::ethertype(packet) == ethernet::IPV4 {
        let (header, _) = ipv4::Header::split_mut(packet).ok_or(Obstacle::Source)?;
        let is_routable = header.has_routable_source() && !routing.owns(header.source());
        check(is_routable, header.ttl).map(|()| header.decrement_ttl())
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
            NextHop::Loop(index) => self.shared.looped(index).map(|plan| (plan.port, plan.mtu)),
            _ => hop.port().map(|port| (port, self.shared.routing.interface(port).mtu)),
        }
    }

    /// Routes a checked packet whose destination led to `hop`.
    #[inline(always)]
    pub(super) fn forward(&mut self, mut frame: I::Buffer, hop: NextHop, from: Ingress) {
        let Some((_, mtu)) = self.way_out(hop) else { return self.terminate(frame, hop, from) };
        match age(ethernet::payload_mut(frame.frame_mut()), mtu, &self.shared.routing) {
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

    /// Finds another way for a packet that was routed into a loop, by `port`, that is gone.
    #[cold]
    pub(super) fn reroute(&mut self, frame: I::Buffer, port: u16, origin: Origin) {
        let packet = ethernet::payload(frame.frame());
        let hop = ip::destination(packet)
            .map_or(NextHop::NoRoute, |to| self.shared.routing.route(to, frame.frame()));
        match self.way_out(hop) {
            Some((_, mtu)) if packet.len() <= mtu.into() => self.send(frame, hop, origin),
            Some((_, mtu)) => {
                self.overcome(Obstacle::Size, frame, hop, mtu, Ingress { port, origin })
            }
            None => self.discard(frame, port, DropReason::NoRoute),
        }
    }

    /// Sends a packet to `hop` as it is.
    #[inline(never)]
    pub(super) fn send(&mut self, frame: I::Buffer, hop: NextHop, origin: Origin) {
        if let NextHop::Loop(index) = hop {
            return self.dispatch(Task::EnterLoop { index, origin }, frame);
        }
        let Some(neighbor) = hop.neighbor(|| ip::destination(ethernet::payload(frame.frame())))
        else {
            return self.discard(frame, 0, DropReason::NoRoute);
        };
        match self.shared.routing.neighbors.use_neighbor(neighbor) {
            Some(mac) => self.send_to_mac(frame, neighbor.port, mac, origin),
            None => self.dispatch(Task::Resolve { neighbor, origin }, frame),
        }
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
        if self.shared.port(port).is_direct() {
            self.own.ports[usize::from(port)].push_direct(frame);
        } else {
            self.transmit_all(&mut Burst::from_iter([frame]), port, origin);
        }
    }

    #[inline]
    pub(super) fn transmit_all(
        &mut self,
        frames: &mut Burst<I::Buffer>,
        port: u16,
        origin: Origin,
    ) {
        match self.shared.port(port).through() {
            Some(trunk) => self.enter_trunk(frames, port, trunk, origin),
            None => self.dispatch_all(Task::Transmit { port, origin }, frames),
        }
    }
}
