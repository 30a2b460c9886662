//! One router's two ends of a loop: which of them a message is for, and where the peer is.

use std::net::SocketAddr;

use zerocopy::FromBytes;

use super::{
    loop_events::{Announcer, LoopEvent},
    loops::Resources,
    shared::{LoopPlan, Shared},
};
use crate::{
    base::{
        io::Buffer,
        stats::{DropReason, LoopStats},
        units::{Duration, Instant},
    },
    dataplane::loops::{Arrival, Datagram, Opened, Order, Outbox, Pool, Receiver, Sender},
    wire::lgcc::{Greeting, Message, Progress, Version, v2},
};

/// A peer that has sent nothing authentic for this long is forgotten. That is nine keepalives.
const PEER_LIFETIME: Duration = Duration::from_secs(180);

/// The sender towards a peer, and the receiver of what that peer sends.
pub(super) struct LoopEnds<B> {
    pub sender: Sender<B>,
    pub receiver: Receiver,
    /// `None` until a peer that dials in has done so.
    pub peer: Option<SocketAddr>,
    /// When the peer of a loop with a key is forgotten, unless it is heard again.
    peer_expiry: Instant,
    announcer: Announcer,
}

/// A loop's surroundings, for the length of one call.
pub(super) struct Context<'a, B> {
    pub slot: u16,
    pub plan: &'a LoopPlan,
    pub shared: &'a Shared<B>,
    pub resources: &'a mut Resources<B>,
    pub now: Instant,
}

/// What remains to be done with a message that a loop has accepted.
pub(super) enum Accepted {
    /// The frame now holds its packet. In protocol 2, that has a place in its flow.
    Packet(Option<Order>),
    /// The frame's payload is now its symbol.
    Parity(v2::Parity),
    /// It must be answered at this address.
    Answer(Answer, SocketAddr),
    Done,
}

pub(super) enum Answer {
    Welcome(Greeting),
    Response(v2::Exchange),
    /// For the MTU probe with this sequence number.
    MtuAck(u32),
}

impl<B: Buffer> LoopEnds<B> {
    pub fn new(sender: Sender<B>, receiver: Receiver, peer: Option<SocketAddr>) -> Self {
        let announcer = Announcer::new(sender.mtu());
        Self { sender, receiver, peer, peer_expiry: Instant::NEVER, announcer }
    }

    /// Acts on the message in `frame`, which came from the peer or claims to.
    #[inline(always)]
    pub fn accept(&mut self, frame: &mut B, cx: &mut Context<B>) -> Result<Accepted, DropReason> {
        let (datagram, encapsulation) = (Datagram::parse(frame.frame())?, &cx.plan.encapsulation);
        let opened = datagram.open(frame.frame_mut(), encapsulation, &self.sender, &self.receiver);
        let Opened { message, body } =
            opened.inspect_err(|&reason| self.on_refusal(reason, cx.now))?;
        let accepted = match message {
            Message::Data(header) => {
                if self.on_progress(&header.progress, datagram.source, cx)? {
                    self.receiver.on_data_header(header);
                }
                self.receiver.on_packet(body.len(), datagram.is_marked);
                let memory = &mut cx.resources.memory;
                let order = self.receiver.recovery.on_packet(header, body, memory, cx.now);
                order.map_or(Accepted::Done, |order| Accepted::Packet(Some(order)))
            }
            Message::DataV1(header) => {
                if self.on_progress(&header.progress, datagram.source, cx)? {
                    self.receiver.on_v1_header(header);
                }
                self.receiver.on_packet(body.len(), datagram.is_marked);
                Accepted::Packet(None)
            }
            Message::Parity(header) => {
                self.on_progress(&header.progress, datagram.source, cx)?;
                let len = body.len().saturating_sub(v2::SYMBOL_PREFIX);
                self.receiver.on_packet(len, datagram.is_marked);
                Accepted::Parity(*header)
            }
            _ => {
                let accepted = self.accept_signalling(message, body, datagram.source, cx);
                return accepted.inspect_err(|&reason| self.on_refusal(reason, cx.now));
            }
        };
        let wrapping_len = datagram.wrapping_len(body.len());
        frame.strip(wrapping_len);
        Ok(accepted)
    }

    /// Acts on a message that carries no packet.
    #[inline(never)]
    fn accept_signalling(
        &mut self,
        message: Message,
        body: &[u8],
        source: SocketAddr,
        cx: &mut Context<B>,
    ) -> Result<Accepted, DropReason> {
        let (party, exits, now) = (cx.plan.encapsulation.party(cx.slot), &cx.shared.exits, cx.now);
        match message {
            Message::Probe(probe) => {
                let is_newest = self.on_progress(&probe.progress, source, cx)?;
                self.receiver.on_probe(probe, is_newest, &mut cx.resources.memory, now);
                self.sender.on_peer_probe(now);
            }
            Message::ProbeV1(header) => {
                if self.on_progress(&header.progress, source, cx)? {
                    self.receiver.on_v1_header(header);
                }
                self.sender.on_peer_probe(now);
            }
            Message::Report(report) => {
                let requests =
                    <[v2::Range]>::ref_from_bytes(body).or(Err(DropReason::Malformed))?;
                self.sender.on_report(report, requests, exits, now)?;
                self.on_heard(cx);
                if let Some(party) = party {
                    let key_exchange = &mut cx.resources.key_exchange;
                    self.sender.rekey_if_due(report.offered.get(), party, key_exchange, now);
                }
            }
            Message::FeedbackV1(report) => {
                self.sender.on_feedback(*report, exits, now)?;
                self.on_heard(cx);
            }
            Message::MtuProbe(probe) => {
                self.receiver.on_mtu_probe(probe)?;
                return Ok(Accepted::Answer(Answer::MtuAck(probe.sequence.get()), source));
            }
            Message::MtuAck(ack) => self.sender.on_mtu_ack(ack, now)?,
            _ => return self.accept_handshake(message, source, cx),
        }
        Ok(Accepted::Done)
    }

    fn accept_handshake(
        &mut self,
        message: Message,
        source: SocketAddr,
        cx: &mut Context<B>,
    ) -> Result<Accepted, DropReason> {
        let (party, now) = (cx.plan.encapsulation.party(cx.slot), cx.now);
        match (message, party) {
            (Message::Hello(hello), _) => {
                self.may_answer(hello, source, cx)?;
                let welcome = self.receiver.responder.welcome(hello)?;
                return Ok(Accepted::Answer(Answer::Welcome(welcome), source));
            }
            (Message::Welcome(welcome), _) => {
                self.sender.on_welcome(welcome, party, &mut cx.resources.key_exchange, now)?
            }
            (Message::Initiation(initiation), Some(party)) => {
                self.may_answer(&initiation.greeting, source, cx)?;
                let (responder, exchange) =
                    (&mut self.receiver.responder, &mut cx.resources.key_exchange);
                // A repeat may be a replay, so it says nothing of where the peer is.
                if let Some(response) =
                    responder.on_initiation(initiation, source, party, exchange)?
                {
                    return Ok(Accepted::Answer(Answer::Response(response), source));
                }
            }
            (Message::Response(response), Some(party)) => self.sender.initiator.on_response(
                response,
                party,
                &mut cx.resources.key_exchange,
            )?,
            _ => return Err(DropReason::Malformed),
        }
        self.roam(source, cx);
        Ok(Accepted::Done)
    }

    /// Refuses this router's own `greeting`, which someone has sent back, and any beyond the limit.
    fn may_answer(
        &mut self,
        greeting: &Greeting,
        source: SocketAddr,
        cx: &Context<B>,
    ) -> Result<(), DropReason> {
        if self.sender.initiator.is_own(greeting) {
            return Err(DropReason::StaleLoopMessage);
        }
        cx.shared.routing.lookup(source.ip()).port().ok_or(DropReason::NoRoute)?;
        self.receiver.responder.may_answer(self.peer == Some(source), cx.now)
    }

    pub fn send_answer(&self, answer: Answer, outbox: &mut Outbox<impl Pool>) {
        match answer {
            Answer::Welcome(welcome) => outbox.push_handshake(welcome),
            Answer::Response(response) => outbox.push_handshake(response),
            Answer::MtuAck(sequence) => self.receiver.send_mtu_ack(sequence, outbox),
        }
    }

    /// Has the receiver accept a message from `source`. Returns whether it is the newest.
    #[inline(always)]
    fn on_progress(
        &mut self,
        progress: &Progress,
        source: SocketAddr,
        cx: &mut Context<B>,
    ) -> Result<bool, DropReason> {
        let arrival = self.receiver.on_progress(progress, &mut cx.resources.memory, cx.now)?;
        if arrival == Arrival::First {
            self.sender.on_peer_session(cx.now);
            let has_key = cx.plan.encapsulation.key.is_some();
            let event = |version| LoopEvent::Protocol { version, has_key };
            self.announcer.standing = progress.preamble.version().map(event);
        }
        if arrival != Arrival::Late {
            self.roam(source, cx);
        }
        Ok(arrival != Arrival::Late)
    }

    /// Takes the `source` of an authentic message that is new as the peer's address. Only a loop
    /// with a key does, since anyone could send from anywhere to one without.
    #[inline]
    fn roam(&mut self, source: SocketAddr, cx: &Context<B>) {
        if cx.plan.encapsulation.key.is_some() {
            self.on_heard(cx);
            if self.peer != Some(source) && cx.shared.routing.lookup(source.ip()).port().is_some() {
                self.peer = Some(source);
            }
        }
    }

    #[inline]
    fn on_heard(&mut self, cx: &Context<B>) {
        if cx.plan.encapsulation.key.is_some() {
            self.peer_expiry = cx.now + PEER_LIFETIME;
        }
    }

    /// A recorded message of an old router must not make a working loop look refused.
    #[cold]
    fn on_refusal(&mut self, reason: DropReason, now: Instant) {
        if reason == DropReason::RefusedProtocol && !self.sender.is_up(now) {
            self.announcer.standing = Some(LoopEvent::Refused);
        }
    }

    /// Brings the sender's rate up to date, forgets a peer that is gone, and tells what is new.
    #[inline]
    pub fn refresh(&mut self, cx: &mut Context<B>) {
        if cx.now >= self.peer_expiry {
            (self.peer, self.peer_expiry) = (cx.plan.peer, Instant::NEVER);
            self.sender.end_session(cx.now);
            self.receiver.end_session(&mut cx.resources.memory);
            self.announcer.standing = Some(LoopEvent::PeerExpired);
        }
        self.sender.refresh(&cx.shared.exits, cx.now);
        self.announcer.poll(cx.slot, self.sender.mtu(), &cx.shared.loop_events);
    }

    /// Ends the loop's turn, and returns when the next is due.
    #[inline]
    pub fn end_turn(&mut self, now: Instant) -> Instant {
        let due = self.receiver.recovery.end_turn().min(self.peer_expiry);
        match self.peer {
            Some(_) => due.min(self.sender.end_turn(now)).min(self.receiver.deadline()),
            None => due,
        }
    }

    pub fn stats(&self, plan: &LoopPlan, now: Instant) -> LoopStats {
        let incoming = self.receiver.responder.sessions.current().map(|id| id.version);
        let version = self.sender.version().into_iter().chain(incoming).min();
        LoopStats {
            peer: self.peer,
            protocol: version.map(|version| version as u8),
            encrypted: plan.encapsulation.key.is_some() && version == Some(Version::Two),
            mtu: self.sender.mtu(),
            sender: self.sender.stats(now),
            receiver: self.receiver.stats(),
            queue: self.sender.pipeline.stats(),
            drops: self.sender.pipeline.drops().clone(),
        }
    }
}
