//! A frame's first step: into the fast path if it is ordinary, and else through every check.

use std::net::IpAddr;

use super::{Ingress, Pass, handoff::Task};
use crate::{
    io::{Buffer, Io},
    pipeline::Origin,
    stats::DropReason,
    wire::{View, ethernet, ip::Packet, ipv4, ipv6, ndp},
};

/// Checks the IP header in `frame`, cuts off the link's padding, and returns the destination.
#[inline]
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
    #[inline(never)]
    pub(super) fn receive(&mut self, port: usize, frames: &mut Vec<I::Buffer>) {
        let from = Ingress { port: port as u16, origin: Origin::NO_LOOP };
        self.own.ports[port].counters.rx_packets += frames.len() as u64;
        if self.shared.port_steers[port] && !self.steer_all(port, frames) {
            return;
        }
        while let Some(first) = frames.first() {
            self.own.caches.refresh(&self.shared.routing);
            let first_len = first.frame().len();
            let ethertype =
                ethernet::Header::split(first.frame()).map(|(link, _)| link.ethertype.get());
            let (count, mut bytes) = match ethertype {
                Some(ethernet::IPV4) => self.transit::<4, ipv4::Header>(frames, from),
                Some(ethernet::IPV6) => self.transit::<16, ipv6::Header>(frames, from),
                _ => (0, 0),
            };
            if count == 0 {
                bytes = first_len;
                self.receive_one(frames.remove(0), from);
            }
            self.own.ports[port].counters.rx_bytes += bytes as u64;
        }
    }

    /// Lets the port's pipeline see `frames`. Returns false if they went to its owner for that.
    fn steer_all(&mut self, port: usize, frames: &mut Vec<I::Buffer>) -> bool {
        if let Some(egress) = self.own.ports[port].egress() {
            frames.iter_mut().for_each(|frame| egress.pipeline.steer(frame.frame_mut(), self.now));
            return true;
        }
        for frame in frames.drain(..) {
            self.own.ports[port].counters.rx_bytes += frame.frame().len() as u64;
            self.dispatch(Task::Steer { port: port as u16 }, frame);
        }
        false
    }

    /// Takes a frame that another worker received on `port`.
    #[inline(never)]
    pub(super) fn steer(&mut self, mut frame: I::Buffer, port: u16) {
        if let Some(egress) = self.own.ports[usize::from(port)].egress() {
            egress.pipeline.steer(frame.frame_mut(), self.now);
        }
        self.receive_one(frame, Ingress { port, origin: Origin::NO_LOOP });
    }

    #[inline(never)]
    fn receive_one(&mut self, mut frame: I::Buffer, from: Ingress) {
        let (routing, port) = (&self.shared.routing, from.port);
        let Some((&link, _)) = ethernet::Header::split(frame.frame()) else {
            return self.discard(frame, port, DropReason::Malformed);
        };
        let is_unicast = link.destination == routing.interface(port).mac;
        if !is_unicast && !link.destination.is_group() {
            return self.discard(frame, port, DropReason::OtherMac);
        }
        let is_ndp = |frame: &I::Buffer| {
            Packet::of_frame(frame.frame()).is_some_and(|packet| ndp::is_ndp(&packet))
        };
        match admit(&mut frame) {
            Ok(destination) if is_unicast => self.forward(frame, routing.lookup(destination), from),
            Ok(IpAddr::V6(_)) if is_ndp(&frame) => self.dispatch(Task::Discover { port }, frame),
            // A link-layer multicast is never forwarded (RFC 1812, section 5.3.4).
            Ok(_) => self.discard(frame, port, DropReason::LinkScope),
            Err(_) if link.ethertype == ethernet::ARP => {
                self.dispatch(Task::Discover { port }, frame)
            }
            Err(reason) => self.discard(frame, port, reason),
        }
    }
}
