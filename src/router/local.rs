//! Packets that go no further: those for the router itself, and those with nowhere to go.

use std::net::IpAddr;

use super::{Ingress, Pass, handoff::Task};
use crate::{
    io::{Buffer, Io},
    pipeline::Origin,
    route::{Discard, NextHop},
    stats::DropReason,
    wire::{
        View, ethernet,
        icmp::{self, Problem},
        ip::{self, Envelope, Packet, Part},
        ndp, udp,
    },
};

impl<I: Io> Pass<'_, I> {
    /// Handles a packet whose `hop` is no way out.
    #[inline(never)]
    pub(super) fn terminate(&mut self, frame: I::Buffer, hop: NextHop, from: Ingress) {
        let is_for_this_port = || {
            let destination = ip::destination(ethernet::payload(frame.frame()));
            from.origin == Origin::NO_LOOP
                && destination.is_some_and(|to| self.shared.routing.interface(from.port).owns(to))
        };
        match hop {
            NextHop::Local => self.deliver(frame, from),
            NextHop::LinkScope if is_for_this_port() => self.deliver(frame, from),
            NextHop::LinkScope if from.origin == Origin::NO_LOOP => {
                self.keep_on_link(frame, from.port)
            }
            NextHop::LinkScope => self.discard(frame, from.port, DropReason::LinkScope),
            NextHop::Discard(Discard::Blackhole) => {
                self.discard(frame, from.port, DropReason::Blackhole)
            }
            NextHop::Discard(Discard::Unreachable) => {
                self.reject(frame, from.port, Problem::Unreachable, DropReason::Blackhole)
            }
            NextHop::Discard(Discard::Prohibit) => {
                self.reject(frame, from.port, Problem::Prohibited, DropReason::Blackhole)
            }
            NextHop::NoRoute => {
                self.reject(frame, from.port, Problem::NoRoute, DropReason::NoRoute)
            }
            _ => self.discard(frame, from.port, DropReason::Martian),
        }
    }

    /// Handles a broadcast or a multicast, which only the kernel may want.
    pub(super) fn keep_on_link(&mut self, frame: I::Buffer, port: u16) {
        if let Some(frame) = self.offer_to_twin(frame, port) {
            self.discard(frame, port, DropReason::LinkScope);
        }
    }

    fn deliver(&mut self, frame: I::Buffer, from: Ingress) {
        let Some(packet) = Packet::of_frame(frame.frame()) else {
            return self.discard(frame, from.port, DropReason::Malformed);
        };
        // What came out of a loop was not on this link, and cannot be a loop's message again.
        let is_from_link = from.origin == Origin::NO_LOOP;
        if is_from_link && let Some(addressee) = self.addressee(&packet) {
            match addressee {
                Some(index) => self.dispatch(Task::LeaveLoop { index, port: from.port }, frame),
                None => self.discard(frame, from.port, DropReason::UnknownLoop),
            }
        } else if is_from_link && packet.part == Part::Whole && ndp::is_ndp(&packet) {
            self.dispatch(Task::Discover { port: from.port }, frame);
        } else if is_from_link && self.shared.port(from.port).twin.is_some() {
            self.offer_to_twin(frame, from.port);
        } else if packet.part != Part::Whole {
            self.discard(frame, from.port, DropReason::NoListener);
        } else if packet.envelope.protocol == ip::UDP {
            match udp::Header::split(packet.payload) {
                Some(_) => {
                    self.reject(frame, from.port, Problem::PortUnreachable, DropReason::NoListener)
                }
                None => self.discard(frame, from.port, DropReason::Malformed),
            }
        } else {
            match self.answer_echo(&packet, from.port) {
                Ok(()) => self.consume(frame),
                Err(reason) => self.discard(frame, from.port, reason),
            }
        }
    }

    fn answer_echo(&mut self, packet: &Packet, port: u16) -> Result<(), DropReason> {
        let Envelope { source, destination, protocol, traffic_class, .. } = packet.envelope;
        let version = icmp::Version::of(source);
        if protocol != version.protocol || packet.payload.first() != Some(&version.echo_request) {
            return Err(DropReason::NoListener);
        }
        let (request, body) = icmp::Header::checked(packet).ok_or(DropReason::Malformed)?;
        let hop = self.hop_back(source, port);
        let (port, mtu) = self.way_out(hop).ok_or(DropReason::NoRoute)?;
        if ip::header_len(source) + packet.payload.len() > mtu.into() {
            return Err(DropReason::TooBig);
        }
        // The reply keeps the request's DSCP, but not its ECN bits.
        let envelope = Envelope {
            traffic_class: traffic_class & !3,
            ..Envelope::new(destination, source, protocol)
        };
        let reply = icmp::Header::new(version.echo_reply, 0, request.parameter);
        self.send_icmp(reply, &envelope, body, hop, port);
        Ok(())
    }

    /// The way to `source`, from which a packet arrived on `port`.
    pub(super) fn hop_back(&self, source: IpAddr, port: u16) -> NextHop {
        match source {
            IpAddr::V6(source) if source.is_unicast_link_local() => NextHop::OnLink { port },
            _ => self.shared.routing.lookup(source),
        }
    }

    pub(super) fn send_icmp(
        &mut self,
        header: icmp::Header,
        envelope: &Envelope,
        body: &[u8],
        hop: NextHop,
        port: u16,
    ) {
        let len = icmp::Header::frame_len(envelope, body);
        if let Some(frame) =
            self.generate(port, len, |frame| header.emit_frame(envelope, body, frame))
        {
            self.send(frame, hop, Origin::NO_LOOP);
        }
    }
}
