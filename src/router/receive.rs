//! A burst's first steps: check every frame, then look all their destinations up together.

use std::net::IpAddr;

use super::{Ingress, Pass, handoff::Task};
use crate::{
    io::{BURST, Buffer, Io},
    pipeline::Origin,
    stats::DropReason,
    wire::{
        View,
        ethernet::{self, Mac},
        ip::Packet,
        ipv4, ipv6, ndp,
    },
};

/// What the first look at a frame showed.
#[derive(Clone, Copy)]
enum Arrival {
    V4,
    /// With its place among the burst's IPv6 packets.
    V6(u8),
    /// Not a sound IP packet for this port's MAC.
    Other,
}

/// Checks the IP header in `frame`, cuts off the link's padding, and returns the destination.
#[inline(always)]
pub(super) fn admit(frame: &mut impl Buffer) -> Result<IpAddr, DropReason> {
    let (link, packet) = ethernet::Header::split(frame.frame()).ok_or(DropReason::Malformed)?;
    let (len, destination) = match link.ethertype.get() {
        ethernet::IPV4 => ipv4::Header::checked(packet)
            .map(|header| (header.total_len.into(), header.destination().into())),
        ethernet::IPV6 => ipv6::Header::checked(packet)
            .map(|header| (header.total_len(), header.destination().into())),
        _ => return Err(DropReason::UnknownEthertype),
    }
    .ok_or(DropReason::Malformed)?;
    if len < packet.len() {
        frame.truncate(ethernet::HEADER_LEN + len);
    }
    Ok(destination)
}

impl<I: Io> Pass<'_, I> {
    #[inline]
    pub(super) fn receive(&mut self, port: usize, frames: &mut Vec<I::Buffer>) {
        let routing = &self.shared.routing;
        let mac = routing.interfaces[port].mac;
        let from = Ingress { port: port as u16, origin: Origin::NO_LOOP };
        while !frames.is_empty() {
            let count = frames.len().min(BURST);
            let mut arrivals = [Arrival::Other; BURST];
            let (mut v4, mut v6) = ([[0; 4]; BURST], [[0; 16]; BURST]);
            let (mut v6_count, mut bytes) = (0, 0);
            for (index, frame) in frames[..count].iter_mut().enumerate() {
                bytes += frame.frame().len();
                if frame.frame().first_chunk() != Some(&mac.0) {
                    continue;
                }
                match admit(frame) {
                    Ok(IpAddr::V4(destination)) => {
                        (arrivals[index], v4[index]) = (Arrival::V4, destination.octets());
                    }
                    Ok(IpAddr::V6(destination)) => {
                        (arrivals[index], v6[v6_count]) =
                            (Arrival::V6(v6_count as u8), destination.octets());
                        v6_count += 1;
                    }
                    Err(_) => {}
                }
            }
            let counters = &mut self.own.ports[port].counters;
            counters.rx_packets += count as u64;
            counters.rx_bytes += bytes as u64;

            let (mut v4_hops, mut v6_hops) = ([0; BURST], [0; BURST]);
            routing.lookup_bulk_v4(&v4[..count], &mut v4_hops);
            routing.lookup_bulk_v6(&v6[..v6_count], &mut v6_hops);

            for ((frame, arrival), v4_hop) in frames.drain(..count).zip(arrivals).zip(v4_hops) {
                match arrival {
                    Arrival::V4 => self.forward(frame, routing.hop(v4_hop), from),
                    Arrival::V6(place) => {
                        self.forward(frame, routing.hop(v6_hops[usize::from(place)]), from)
                    }
                    Arrival::Other => self.receive_other(frame, mac, from.port),
                }
            }
        }
    }

    /// ARP and multicast NDP go to the resolver. Anything else that comes here is dropped.
    #[cold]
    fn receive_other(&mut self, mut frame: I::Buffer, mac: Mac, port: u16) {
        let Some((&link, _)) = ethernet::Header::split(frame.frame()) else {
            return self.discard(frame, port, DropReason::Malformed);
        };
        if link.destination != mac && !link.destination.is_group() {
            return self.discard(frame, port, DropReason::OtherMac);
        }
        let is_ndp = |frame: &I::Buffer| {
            Packet::of_frame(frame.frame()).is_some_and(|packet| ndp::is_ndp(&packet))
        };
        match admit(&mut frame) {
            Err(_) if link.ethertype == ethernet::ARP => {
                self.dispatch(Task::Discover { port }, frame)
            }
            Ok(IpAddr::V6(_)) if is_ndp(&frame) => self.dispatch(Task::Discover { port }, frame),
            // A link-layer multicast is never forwarded (RFC 1812, section 5.3.4).
            Ok(_) => self.discard(frame, port, DropReason::LinkScope),
            Err(reason) => self.discard(frame, port, reason),
        }
    }
}
