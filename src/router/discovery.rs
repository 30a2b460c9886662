//! ARP and NDP on the wire, for the one worker that has the resolver.

use std::net::{IpAddr, Ipv4Addr};

use super::{Pass, handoff::Task};
use crate::{
    io::{Buffer, Io},
    pipeline::Origin,
    route::{Event, Neighbor, NextHop},
    stats::DropReason,
    wire::{
        View, arp,
        ethernet::{self, Mac},
        icmp::Problem,
        ip, ndp,
    },
};

/// The most resolver events in one poll, so that many timers at once do not hold traffic up.
const EVENTS_PER_POLL: usize = 1024;

impl<I: Io> Pass<'_, I> {
    /// Keeps `frame` until the neighbour that `hop` leads to is known.
    #[cold]
    pub(super) fn resolve(&mut self, frame: I::Buffer, hop: NextHop, origin: Origin) {
        let table = &self.shared.routing.neighbors;
        let neighbor = match hop {
            NextHop::Gateway { slot, .. } => table.neighbor(slot as usize),
            NextHop::OnLink { port } => ip::destination(ethernet::payload(frame.frame()))
                .map(|address| Neighbor { port, address }),
            _ => None,
        };
        match (neighbor, &mut self.own.resolver) {
            (Some(neighbor), Some(resolver)) => {
                resolver.hold(table, neighbor, (frame, origin), self.now)
            }
            _ => self.discard(frame, 0, DropReason::NoRoute),
        }
        self.run_resolver();
    }

    /// Does what the resolver asks for.
    #[inline]
    pub(super) fn run_resolver(&mut self) {
        let now = self.now;
        if self.own.resolver.as_ref().is_some_and(|resolver| resolver.deadline() <= now) {
            self.handle_resolver_events();
        }
    }

    #[cold]
    fn handle_resolver_events(&mut self) {
        // An error about a packet may have to be held itself, which leads back here.
        if std::mem::replace(&mut self.own.is_resolving, true) {
            return;
        }
        let table = &self.shared.routing.neighbors;
        for _ in 0..EVENTS_PER_POLL {
            match self
                .own
                .resolver
                .as_mut()
                .and_then(|resolver| resolver.next_event(table, self.now))
            {
                Some(Event::Solicit(neighbor, mac)) => self.solicit(neighbor, mac),
                Some(Event::Resolved(Neighbor { port, .. }, mac, (frame, origin))) => {
                    self.send_to_mac(frame, port, mac, origin);
                }
                Some(Event::Failed(Neighbor { port, .. }, reason, (frame, _))) => match reason {
                    DropReason::NeighborUnreachable => {
                        self.reject(frame, port, Problem::HostUnreachable, reason)
                    }
                    _ => self.discard(frame, port, reason),
                },
                None => break,
            }
        }
        self.own.is_resolving = false;
    }

    /// Asks for the MAC of `neighbor`: at `known` alone, or else everyone.
    fn solicit(&mut self, Neighbor { port, address }: Neighbor, known: Option<Mac>) {
        let interface = self.shared.routing.interface(port);
        match (interface.address_for(address), address) {
            (Some(IpAddr::V4(own)), IpAddr::V4(target)) => {
                let request =
                    arp::Message::new(arp::REQUEST, (interface.mac, own), (Mac::ZERO, target));
                self.send_arp(request, known.unwrap_or(Mac::BROADCAST), port);
            }
            (Some(IpAddr::V6(source)), IpAddr::V6(target)) => {
                let group = ndp::solicited_node(target);
                let (destination, to) =
                    known.map_or((group, Mac::of_group(group)), |mac| (target, mac));
                let (kind, mac) = (ndp::Kind::Solicitation, Some(interface.mac));
                self.send_ndp(ndp::Message { kind, source, destination, target, mac }, to, port);
            }
            _ => {}
        }
    }

    /// Handles an ARP or NDP frame that arrived on `port`.
    #[cold]
    pub(super) fn discover(&mut self, frame: I::Buffer, port: u16) {
        let handled = ethernet::Header::split(frame.frame()).and_then(|(link, _)| {
            match link.ethertype.get() {
                ethernet::ARP => {
                    arp::Message::of_frame(frame.frame()).map(|arp| self.on_arp(arp, port))
                }
                _ => ndp::Message::of_frame(frame.frame())
                    .map(|ndp| self.on_ndp(ndp, link.source, port)),
            }
        });
        match handled {
            Some(()) => self.consume(frame),
            None => self.discard(frame, port, DropReason::Malformed),
        }
        self.run_resolver();
    }

    fn on_arp(&mut self, message: arp::Message, port: u16) {
        let interface = self.shared.routing.interface(port);
        let (sender, target) = (Ipv4Addr::from(message.sender), Ipv4Addr::from(message.target));
        let is_for_us = message.operation == arp::REQUEST && interface.owns(target.into());
        self.learn(Neighbor { port, address: sender.into() }, message.sender_mac, is_for_us);
        if is_for_us {
            let reply = arp::Message::new(
                arp::REPLY,
                (interface.mac, target),
                (message.sender_mac, sender),
            );
            self.send_arp(reply, message.sender_mac, port);
        }
    }

    /// RFC 4861, sections 7.2.3 to 7.2.5.
    fn on_ndp(&mut self, message: ndp::Message, link_source: Mac, port: u16) {
        let routing = &self.shared.routing;
        let ndp::Message { kind, source, target, mac, .. } = message;
        match kind {
            ndp::Kind::Solicitation if routing.interface(port).owns(target.into()) => {
                if let Some(mac) = mac {
                    self.learn(Neighbor { port, address: source.into() }, mac, true);
                }
                // A host that is testing whether the address is free has none to be answered at.
                let (solicited, destination, to) = if source.is_unspecified() {
                    (0, ndp::ALL_NODES, Mac::of_group(ndp::ALL_NODES))
                } else {
                    (ndp::SOLICITED, source, mac.unwrap_or(link_source))
                };
                let kind =
                    ndp::Kind::Advertisement { flags: ndp::ROUTER | ndp::OVERRIDE | solicited };
                let mac = Some(routing.interface(port).mac);
                self.send_ndp(
                    ndp::Message { kind, source: target, destination, target, mac },
                    to,
                    port,
                );
            }
            ndp::Kind::Solicitation => {}
            ndp::Kind::Advertisement { flags } => {
                let neighbor = Neighbor { port, address: target.into() };
                let known = routing.neighbors.peek(neighbor);
                let accepted =
                    if flags & ndp::OVERRIDE != 0 { mac.or(known) } else { known.or(mac) };
                if let Some(accepted) =
                    accepted.filter(|&accepted| mac.is_none_or(|mac| mac == accepted))
                {
                    self.learn(neighbor, accepted, false);
                }
            }
        }
    }

    fn learn(&mut self, neighbor: Neighbor, mac: Mac, is_talking_to_us: bool) {
        let routing = &self.shared.routing;
        let interface = routing.interface(neighbor.port);
        if let Some(resolver) = &mut self.own.resolver
            && interface.is_on_link(neighbor.address)
            && !interface.owns(neighbor.address)
        {
            resolver.learn(&routing.neighbors, neighbor, mac, is_talking_to_us, self.now);
        }
    }

    fn send_arp(&mut self, message: arp::Message, to: Mac, port: u16) {
        if let Some(frame) =
            self.generate(port, ethernet::MIN_FRAME, |frame| message.emit_frame(to, frame))
        {
            self.dispatch(Task::Expedite { port }, frame);
        }
    }

    fn send_ndp(&mut self, message: ndp::Message, to: Mac, port: u16) {
        if let Some(frame) =
            self.generate(port, ndp::FRAME_LEN, |frame| message.emit_frame(to, frame))
        {
            self.dispatch(Task::Expedite { port }, frame);
        }
    }
}
