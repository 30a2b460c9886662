//! The general path: one packet at a time, with every check, from its next hop to a port or loop.

use std::net::IpAddr;

use super::{Datapath, Ingress};
use crate::{
    base::{
        io::{Buffer, Io},
        stats::DropReason,
        units::Instant,
    },
    dataplane::{
        pipeline::Origin,
        route::{NextHop, RoutingTable},
    },
    router::{
        reply::Refusal,
        shared::{Shared, WayOut},
        task::Task,
    },
    wire::{
        View, ethernet, extensions,
        fragment::Fragments,
        icmp::{Problem, Rejection},
        ip, ipv4, ipv6,
        options::{self, HopRecord},
    },
};

impl<I: Io> Datapath<'_, I> {
    /// Forwards a packet with a sound IP header, whose destination led to `hop`.
    #[inline(never)]
    pub(super) fn forward(&mut self, mut frame: I::Buffer, hop: NextHop, from: Ingress) {
        if !matches!(hop, NextHop::Martian | NextHop::LinkScope)
            && let Err(rejection) = check_options(ethernet::payload(frame.frame()))
        {
            return self.reject(frame, from.port, Refusal::bad_option(rejection));
        }
        let Some(way_out) = self.shared.way_out(hop) else {
            return self.terminate(frame, hop, from);
        };
        if let Err(refusal) = may_forward(&self.shared.routing, frame.frame(), way_out.mtu, from) {
            return self.reject(frame, from.port, refusal);
        }
        count_hop(self.shared, ethernet::payload_mut(frame.frame_mut()), way_out, self.now);
        self.send_within_mtu(frame, way_out, from);
    }

    /// Sends a packet, in fragments if it is too long for its way out.
    pub(super) fn send_within_mtu(&mut self, frame: I::Buffer, way_out: WayOut, from: Ingress) {
        let WayOut { hop, mtu, .. } = way_out;
        if ethernet::payload(frame.frame()).len() <= mtu.into() {
            return self.send(frame, hop, from.origin);
        }
        let Some(fragments) = Fragments::new(frame.frame(), mtu.into()) else {
            return self.reject(frame, from.port, too_big(mtu));
        };
        for index in 0..fragments.count() {
            let emit = |fragment: &mut [u8]| fragments.emit_frame(index, fragment);
            if let Some(fragment) =
                self.output.generate(from.port, fragments.frame_len(index), emit)
            {
                self.send(fragment, hop, from.origin);
            }
        }
        self.output.consume(frame);
    }

    /// Routes a packet again, because the loop that it was routed into is gone. A drop counts on
    /// `port`.
    #[cold]
    pub fn reroute(&mut self, frame: I::Buffer, port: u16, origin: Origin) {
        let packet = ethernet::payload(frame.frame());
        let hop = ip::destination(packet)
            .map_or(NextHop::NoRoute, |to| self.shared.routing.route(to, frame.frame()));
        match self.shared.way_out(hop) {
            Some(way_out) => self.send_within_mtu(frame, way_out, Ingress { port, origin }),
            None => self.output.discard(frame, port, DropReason::NoRoute),
        }
    }

    /// Sends a packet to `hop` as it is, once the MAC there is known.
    #[inline(never)]
    pub(super) fn send(&mut self, frame: I::Buffer, hop: NextHop, origin: Origin) {
        if let NextHop::Loop(slot) = hop {
            return self.dispatch(Task::EnterLoop { slot, origin }, frame);
        }
        let Some(neighbor) = hop.neighbor(|| ip::destination(ethernet::payload(frame.frame())))
        else {
            return self.output.discard(frame, 0, DropReason::NoRoute);
        };
        match self.shared.routing.mac_of(neighbor) {
            Some(mac) => self.output.transmit_to(frame, neighbor.port, mac, origin),
            None => self.dispatch(Task::Resolve { neighbor, origin }, frame),
        }
    }
}

fn too_big(mtu: u16) -> Refusal {
    Refusal::reported(DropReason::TooBig, Problem::TooBig { mtu })
}

/// Checks the IPv4 options or the IPv6 hop-by-hop options of `packet`.
fn check_options(packet: &[u8]) -> Result<(), Rejection> {
    match ipv4::Header::split(packet).filter(|_| ip::ethertype(packet) == ethernet::IPV4) {
        Some((header, _)) => options::check(
            packet.get(ipv4::Header::LEN..header.header_len()).ok_or(Rejection::Silent)?,
        ),
        None => extensions::check_hop_by_hop(packet),
    }
}

/// Checks the source, the TTL and the length of the packet in `frame`, for a link with this `mtu`.
fn may_forward(
    routing: &RoutingTable,
    frame: &[u8],
    mtu: u16,
    from: Ingress,
) -> Result<(), Refusal> {
    const MARTIAN: Refusal = Refusal::silent(DropReason::Martian);
    let packet = ethernet::payload(frame);
    let (is_routable, is_link_local, ttl) = if ip::ethertype(packet) == ethernet::IPV4 {
        let (header, _) = ipv4::Header::split(packet).ok_or(MARTIAN)?;
        (header.has_routable_source() && !routing.owns(header.source()), false, header.ttl)
    } else {
        let (header, _) = ipv6::Header::split(packet).ok_or(MARTIAN)?;
        let is_link_local = from.is_link() && header.source().is_unicast_link_local();
        (header.has_routable_source(), is_link_local, header.hop_limit)
    };
    if !is_routable && !is_link_local {
        Err(MARTIAN)
    } else if ttl <= 1 {
        Err(Refusal::reported(DropReason::TtlExpired, Problem::TimeExceeded))
    } else if is_link_local {
        Err(Refusal::reported(DropReason::Martian, Problem::BeyondScope))
    } else if packet.len() > mtu.into() && Fragments::new(frame, mtu.into()).is_none() {
        Err(too_big(mtu))
    } else {
        Ok(())
    }
}

/// Counts this hop in the TTL of `packet`, and in its record-route and timestamp options.
fn count_hop<B>(shared: &Shared<B>, packet: &mut [u8], way_out: WayOut, now: Instant) {
    if ip::ethertype(packet) == ethernet::IPV6 {
        if let Some((header, _)) = ipv6::Header::split_mut(packet) {
            header.hop_limit -= 1;
        }
        return;
    }
    let Some((header, rest)) = ipv4::Header::split_mut(packet) else { return };
    header.decrement_ttl();
    let options = rest.get_mut(..header.header_len() - ipv4::Header::LEN).unwrap_or_default();
    if options.is_empty() {
        return;
    }
    let destination = header.destination().into();
    let next = way_out.hop.neighbor(|| Some(destination)).map(|neighbor| neighbor.address);
    let peer = next.filter(IpAddr::is_ipv4).unwrap_or(destination);
    if let Some(IpAddr::V4(address)) = shared.own_address(way_out.port, peer) {
        let millis = (now.as_nanos() / 1_000_000) as u32;
        HopRecord { address, millis, owns: |named| shared.routing.owns(named) }.record(options);
        header.fill_checksum(options);
    }
}
