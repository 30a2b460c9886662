//! Neighbour discovery: ARP (RFC 826) and NDP (RFC 4861).
//!
//! This module reads and writes the messages. When to ask, and the packets that wait meanwhile,
//! are the [`Resolver`]'s, which is the same for both protocols.

use std::net::{IpAddr, Ipv4Addr};

use crate::{
    base::{stats::DropReason, units::Instant},
    dataplane::{
        pipeline::Origin,
        route::{Admission, Event, Neighbor, Resolver, RoutingTable},
    },
    wire::{
        EmitError, View, arp,
        ethernet::{self, Mac},
        ndp,
    },
};

/// Finds the MACs of neighbours, and answers for the router's own addresses.
pub(super) struct Discovery<B> {
    resolver: Resolver<Held<B>>,
    /// Set while the caller works through [`Self::next_action`], so that it does not start again
    /// from within an action.
    pub is_running: bool,
}

/// A frame that waits for the MAC of its next hop.
struct Held<B> {
    frame: B,
    origin: Origin,
}

/// What the caller must do next.
pub(super) enum Action<B> {
    /// Send this request. There is none if the router has no address to ask from.
    Solicit(Option<Message>),
    /// Send a held frame, whose next hop has been found at `mac`.
    Release { frame: B, origin: Origin, port: u16, mac: Mac },
    /// Give up on a held frame.
    Drop { frame: B, port: u16, reason: DropReason },
}

/// What came of a well-formed message.
pub(super) struct Received {
    pub reply: Option<Message>,
    /// The kernel behind a twin asks for its own neighbours, and needs the answers. It gets no
    /// requests, so that only the router answers them.
    pub is_for_kernel_too: bool,
}

/// An ARP or NDP message to be sent.
pub(super) struct Message {
    pub port: u16,
    to: Mac,
    body: Body,
}

enum Body {
    Arp(arp::Message),
    Ndp(ndp::Message),
}

impl<B> Discovery<B> {
    pub fn new() -> Self {
        Self { resolver: Resolver::new(), is_running: false }
    }

    /// Makes these the neighbours whose MACs are fixed.
    pub fn set_statics(
        &mut self,
        routing: &RoutingTable,
        statics: &[(Neighbor, Mac)],
        now: Instant,
    ) {
        self.resolver.set_statics(&routing.neighbors, statics, now);
    }

    /// Asks again for the known neighbours on `port`, since its link has been down.
    pub fn reprobe(&mut self, routing: &RoutingTable, port: u16, now: Instant) {
        self.resolver.reprobe_port(&routing.neighbors, port, now);
    }

    /// Keeps `frame` until the MAC of `neighbor` is known, or the search for it fails.
    pub fn hold(
        &mut self,
        routing: &RoutingTable,
        frame: B,
        origin: Origin,
        neighbor: Neighbor,
        now: Instant,
    ) {
        let admission =
            if routing.is_gateway(neighbor) { Admission::Gateway } else { Admission::Host };
        self.resolver.hold(&routing.neighbors, (neighbor, admission), Held { frame, origin }, now);
    }

    /// The number of frames that wait.
    pub fn held(&self) -> usize {
        self.resolver.held()
    }

    /// When there is a next action.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.resolver.deadline()
    }

    /// Whether the caller should start to take actions.
    #[inline]
    pub fn is_due(&self, now: Instant) -> bool {
        self.deadline() <= now && !self.is_running
    }

    pub fn next_action(&mut self, routing: &RoutingTable, now: Instant) -> Option<Action<B>> {
        Some(match self.resolver.next_event(&routing.neighbors, now)? {
            Event::Solicit(neighbor, known) => {
                Action::Solicit(Message::solicitation(routing, neighbor, known))
            }
            Event::Resolved(Neighbor { port, .. }, mac, Held { frame, origin }) => {
                Action::Release { frame, origin, port, mac }
            }
            Event::Failed(Neighbor { port, .. }, reason, Held { frame, .. }) => {
                Action::Drop { frame, port, reason }
            }
        })
    }

    /// Acts on an ARP or NDP `frame` that arrived on `port`. Returns `None` if it is malformed.
    pub fn receive(
        &mut self,
        routing: &RoutingTable,
        frame: &[u8],
        port: u16,
        now: Instant,
    ) -> Option<Received> {
        let (link, _) = ethernet::Header::split(frame)?;
        Some(if link.ethertype == ethernet::ARP {
            let message = arp::Message::of_frame(frame)?;
            let is_gratuitous = message.sender == message.target;
            Received {
                reply: self.on_arp(routing, message, port, now),
                is_for_kernel_too: message.operation == arp::REPLY || is_gratuitous,
            }
        } else {
            let message = ndp::Message::of_frame(frame)?;
            Received {
                reply: self.on_ndp(routing, message, link.source, port, now),
                is_for_kernel_too: message.kind != ndp::Kind::Solicitation,
            }
        })
    }

    fn on_arp(
        &mut self,
        routing: &RoutingTable,
        message: arp::Message,
        port: u16,
        now: Instant,
    ) -> Option<Message> {
        let interface = routing.interface(port);
        let (sender, target) = (Ipv4Addr::from(message.sender), Ipv4Addr::from(message.target));
        let is_martian = sender.is_loopback()
            || sender.is_multicast()
            || sender.is_broadcast()
            || routing.owns(sender);
        let is_for_us =
            message.operation == arp::REQUEST && interface.owns(target.into()) && !is_martian;
        let admission = if is_for_us { Admission::Host } else { Admission::Unsolicited };
        let (neighbor, to) = (Neighbor { port, address: sender.into() }, message.sender_mac);
        self.learn(routing, neighbor, to, admission, now);
        is_for_us.then(|| {
            let reply = arp::Message::new(arp::REPLY, (interface.mac, target), (to, sender));
            Message { port, to, body: Body::Arp(reply) }
        })
    }

    /// RFC 4861, sections 7.2.3 to 7.2.5.
    fn on_ndp(
        &mut self,
        routing: &RoutingTable,
        message: ndp::Message,
        link_source: Mac,
        port: u16,
        now: Instant,
    ) -> Option<Message> {
        let ndp::Message { kind, source, target, mac, .. } = message;
        match kind {
            ndp::Kind::Solicitation if routing.interface(port).owns(target.into()) => {
                if let Some(mac) = mac {
                    let neighbor = Neighbor { port, address: source.into() };
                    self.learn(routing, neighbor, mac, Admission::Host, now);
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
                let reply = ndp::Message { kind, source: target, destination, target, mac };
                Some(Message { port, to, body: Body::Ndp(reply) })
            }
            ndp::Kind::Solicitation => None,
            ndp::Kind::Advertisement { flags } => {
                let neighbor = Neighbor { port, address: target.into() };
                let known = routing.neighbors.peek(neighbor);
                // Without the override flag, an advertisement may confirm a MAC but not change it.
                let accepted =
                    if flags & ndp::OVERRIDE != 0 { mac.or(known) } else { known.or(mac) };
                if let Some(accepted) =
                    accepted.filter(|&accepted| mac.is_none_or(|mac| mac == accepted))
                {
                    self.learn(routing, neighbor, accepted, Admission::Unsolicited, now);
                }
                None
            }
        }
    }

    /// Notes that `neighbor` has `mac`. `admission` is its claim to a new entry in the table, if
    /// it is an ordinary host on the link.
    fn learn(
        &mut self,
        routing: &RoutingTable,
        neighbor: Neighbor,
        mac: Mac,
        admission: Admission,
        now: Instant,
    ) {
        let interface = routing.interface(neighbor.port);
        let admission = match admission {
            // A gateway may lie outside the port's subnets.
            _ if routing.is_gateway(neighbor) => Admission::Gateway,
            admission if interface.is_on_link(neighbor.address) => admission,
            _ => Admission::Unsolicited,
        };
        if !interface.owns(neighbor.address) {
            self.resolver.learn(&routing.neighbors, (neighbor, admission), mac, now);
        }
    }
}

impl Message {
    /// One message for each address of `port`, which tells the link its MAC unasked (RFC 5227,
    /// section 2.3; RFC 4861, section 7.2.6).
    pub fn announcements(routing: &RoutingTable, port: u16) -> impl Iterator<Item = Self> {
        let interface = routing.interface(port);
        interface.addresses.iter().map(move |address| match address.addr() {
            IpAddr::V4(own) => {
                let request =
                    arp::Message::new(arp::REQUEST, (interface.mac, own), (Mac::ZERO, own));
                Self { port, to: Mac::BROADCAST, body: Body::Arp(request) }
            }
            IpAddr::V6(own) => {
                let kind = ndp::Kind::Advertisement { flags: ndp::ROUTER | ndp::OVERRIDE };
                let (destination, mac) = (ndp::ALL_NODES, Some(interface.mac));
                let message = ndp::Message { kind, source: own, destination, target: own, mac };
                Self { port, to: Mac::of_group(destination), body: Body::Ndp(message) }
            }
        })
    }

    /// A request for the MAC of `neighbor`: to its `known` MAC alone, or else to everyone.
    fn solicitation(
        routing: &RoutingTable,
        neighbor: Neighbor,
        known: Option<Mac>,
    ) -> Option<Self> {
        let Neighbor { port, address } = neighbor;
        let interface = routing.interface(port);
        // A port without an address can have a gateway too.
        let borrowed = || match address {
            IpAddr::V4(_) => routing.interfaces.iter().find_map(|any| any.address_for(address)),
            IpAddr::V6(_) => Some(interface.mac.link_local().into()),
        };
        match (interface.address_for(address).or_else(borrowed)?, address) {
            (IpAddr::V4(own), IpAddr::V4(target)) => {
                let request =
                    arp::Message::new(arp::REQUEST, (interface.mac, own), (Mac::ZERO, target));
                Some(Self { port, to: known.unwrap_or(Mac::BROADCAST), body: Body::Arp(request) })
            }
            (IpAddr::V6(source), IpAddr::V6(target)) => {
                let group = ndp::solicited_node(target);
                let (destination, to) =
                    known.map_or((group, Mac::of_group(group)), |mac| (target, mac));
                let (kind, mac) = (ndp::Kind::Solicitation, Some(interface.mac));
                let request = ndp::Message { kind, source, destination, target, mac };
                Some(Self { port, to, body: Body::Ndp(request) })
            }
            _ => None,
        }
    }

    /// The reply that the far end of a raw-IP link would give to the request in `frame`, if it had
    /// every address. A host that only tests or announces its own address gets none.
    pub fn proxy_reply(frame: &[u8], port: u16) -> Option<Self> {
        let (to, mac) = (ethernet::Header::split(frame)?.0.source, Mac::RAW_IP_PEER);
        let body = if ethernet::ethertype(frame) == ethernet::ARP {
            let request = arp::Message::of_frame(frame)?;
            let [sender, target] = [request.sender, request.target].map(Ipv4Addr::from);
            let asks =
                request.operation == arp::REQUEST && !sender.is_unspecified() && sender != target;
            asks.then(|| Body::Arp(arp::Message::new(arp::REPLY, (mac, target), (to, sender))))
        } else {
            let ndp::Message { kind, source, target, .. } = ndp::Message::of_frame(frame)?;
            let asks = kind == ndp::Kind::Solicitation && !source.is_unspecified();
            let kind =
                ndp::Kind::Advertisement { flags: ndp::ROUTER | ndp::SOLICITED | ndp::OVERRIDE };
            let reply =
                ndp::Message { kind, source: target, destination: source, target, mac: Some(mac) };
            asks.then_some(Body::Ndp(reply))
        };
        Some(Self { port, to, body: body? })
    }

    pub fn frame_len(&self) -> usize {
        match self.body {
            Body::Arp(_) => ethernet::MIN_FRAME,
            Body::Ndp(_) => ndp::FRAME_LEN,
        }
    }

    pub fn emit_frame(&self, frame: &mut [u8]) -> Result<(), EmitError> {
        match &self.body {
            Body::Arp(message) => message.emit_frame(self.to, frame),
            Body::Ndp(message) => message.emit_frame(self.to, frame),
        }
    }
}
