//! The start of a loop: it queues packets, and sends them at its pace with their headers.
//!
//! This file has its state, and what it makes of its peer's answers. `transmit` has what it sends.

mod transmit;

use super::{
    Encapsulation, Exit, KeyExchange, KeyExchangeReply, Settings, Sharing,
    flow_count::FlowCount,
    keepalive::Keepalive,
    path_mtu::PathMtu,
    rate_control::{Conditions, RateControl},
    repair::Repairer,
    security::{HandshakeOutcome, Initiator, Party, SessionId},
    share::{Demand, Share},
};
use crate::{
    base::{
        io::{Buffer, Burst},
        stats::{DropReason, SenderStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        auto::Guidance,
        pipeline::{Origin, Pipeline},
        queue::Pacer,
    },
    wire::{
        ahead, ipv6,
        lgcc::{Feedback, Greeting, Preamble, Version, v2},
    },
};

/// The peer counts as silent if no report comes for this many intervals, and at least this long.
const FEEDBACK_TIMEOUT_INTERVALS: u64 = 3;
const MIN_FEEDBACK_TIMEOUT: Duration = Duration::from_millis(200);
/// The part of its own port's capacity that a sender uses, so that the port's queue drains.
const PORT_UTILIZATION: f64 = 0.99;
/// A sender that paces below this part of its port's rate is held back by something else.
const PORT_LIMITED_ABOVE: f64 = 0.95;
/// A retransmission comes this many base round trips late: its request waits for a report, and it
/// waits in the link's queue.
const REPAIR_ROUND_TRIPS: f64 = 1.4;
/// Every IPv4 path is taken to carry packets of this length (RFC 791).
const MIN_IPV4_MTU: usize = 576;

/// Where a sender is in its router.
#[derive(Clone, Copy)]
pub(crate) struct Attachment {
    pub slot: u16,
    /// In the table of exits, the port that it sends on, and the sender itself as the exit of the
    /// loops that feed it.
    pub port_exit: usize,
    pub own_exit: usize,
    /// The largest inner packet that its port and its config allow.
    pub max_mtu: u16,
}

/// What the last probe has stated of the things that data messages leave out.
#[derive(Default)]
struct Statement {
    flows: u16,
    cost: f32,
    rate: Rate,
    at: Instant,
}

pub(crate) struct Sender<B> {
    pub pipeline: Pipeline<B>,
    sharing: Sharing,
    repairs: bool,
    attachment: Attachment,
    /// The bytes that wrapping adds.
    overhead: u64,

    pub initiator: Initiator,
    rate_control: RateControl,
    pacer: Pacer,
    share: Share,
    repairer: Repairer,
    path_mtu: PathMtu,
    keepalive: Keepalive,

    flows: FlowCount,
    /// The sum of the prices of the ports so far, for sharing by cost.
    cost: f32,
    stated: Statement,

    /// The packets sent, and their bytes. The first is also the last packet number.
    packets: u64,
    bytes: u64,
    /// The bytes sent, with repairs, and how many of them the receiver has reported.
    offset: u64,
    reported: u32,
    reports: u64,
    rekeys: u64,
    /// Whether the last report asked for packets.
    is_repairing: bool,
    /// `None` if a probe should leave at once.
    last_sent: Option<Instant>,
    last_packet: Option<Instant>,
    /// When the oldest message that no report has followed was sent.
    unanswered_since: Instant,
}

impl<B: Buffer> Sender<B> {
    pub fn new(
        settings: Settings,
        encapsulation: &Encapsulation,
        attachment: Attachment,
        pipeline: Pipeline<B>,
        rng: fastrand::Rng,
    ) -> Self {
        let Encapsulation { local, key, versions, .. } = encapsulation;
        let min_path_mtu = if local.is_ipv4() { MIN_IPV4_MTU } else { ipv6::MIN_MTU };
        let min_mtu = (min_path_mtu - encapsulation.overhead()) as u16;
        Self {
            pipeline,
            sharing: settings.sharing,
            repairs: settings.repairs,
            attachment,
            overhead: encapsulation.overhead() as u64,
            keepalive: Keepalive::new(rng.clone().fork()),
            initiator: Initiator::new(*versions, key.is_some(), rng),
            rate_control: RateControl::new(settings),
            pacer: Pacer::default(),
            share: Share::new(settings.weighting),
            repairer: Repairer::new(attachment.slot),
            path_mtu: PathMtu::new(min_mtu, attachment.max_mtu),
            flows: FlowCount::new(),
            cost: 0.0,
            stated: Statement::default(),
            packets: 0,
            bytes: 0,
            offset: 0,
            reported: 0,
            reports: 0,
            rekeys: 0,
            is_repairing: false,
            last_sent: None,
            last_packet: None,
            unanswered_since: Instant::NEVER,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        (self.sharing, self.share.weighting) = (settings.sharing, settings.weighting);
        self.rate_control.set_settings(settings);
        if std::mem::replace(&mut self.repairs, settings.repairs) != settings.repairs {
            self.repairer.restart(self.may_repair());
        }
    }

    #[inline]
    pub fn version(&self) -> Option<Version> {
        self.initiator.sessions.current().map(|id| id.version)
    }

    fn may_repair(&self) -> bool {
        self.repairs && self.version() == Some(Version::Two)
    }

    /// The largest inner packet that the path carries.
    #[inline]
    pub fn mtu(&self) -> u16 {
        self.path_mtu.get()
    }

    /// Leaves its port to the other loops, and limits no loop that feeds it.
    pub fn close(&mut self, exits: &[Exit]) {
        self.share.withdraw(exits);
        exits[self.attachment.own_exit].publish(Rate::MAX, 0);
    }

    /// Queues the `frames` of a burst that have not cut through, which may be none.
    #[inline]
    pub fn enqueue(&mut self, frames: &mut Burst<B>, origin: Origin, now: Instant) {
        self.keepalive.on_traffic(now);
        if !frames.is_empty() {
            self.pipeline.enqueue(frames, origin, now, |hash| self.flows.record(hash));
        }
    }

    /// Sees the `frames` that have come out of the loop in the other direction. Among them are the
    /// ACKs for this sender's data.
    #[inline]
    pub fn on_returns(&mut self, frames: &mut [B], now: Instant) {
        self.keepalive.on_traffic(now);
        self.pipeline.steer(frames, now);
    }

    /// Notes that the peer's sender has probed, which also keeps this one's path open.
    pub fn on_peer_probe(&mut self, now: Instant) {
        self.keepalive.on_peer_probe(now);
    }

    /// Probes or asks for a session at once, since the peer has begun a new session and so may have restarted.
    pub fn on_peer_session(&mut self, now: Instant) {
        self.last_sent = None;
        self.initiator.retry_at(now);
    }

    pub fn on_welcome(
        &mut self,
        welcome: &Greeting,
        party: Option<Party>,
        key_exchange: &mut KeyExchange,
        now: Instant,
    ) -> Result<(), DropReason> {
        let outcome = self.initiator.on_welcome(welcome, party, key_exchange, now)?;
        self.on_handshake(outcome, now);
        Ok(())
    }

    pub fn on_key_exchange(&mut self, reply: KeyExchangeReply, now: Instant) {
        let outcome = self.initiator.on_reply(reply, now);
        self.on_handshake(outcome, now);
    }

    fn on_handshake(&mut self, outcome: HandshakeOutcome, now: Instant) {
        match outcome {
            HandshakeOutcome::Unchanged => return,
            HandshakeOutcome::Rekeyed => self.rekeys += 1,
            HandshakeOutcome::Started => {
                self.rate_control.restart(now);
                self.repairer.restart(self.may_repair());
                if self.version() == Some(Version::One) {
                    self.path_mtu.reset();
                }
                if self.reports == 0 {
                    self.keepalive.on_traffic(now);
                }
                (self.reported, self.unanswered_since) = (self.offset as u32, Instant::NEVER);
                self.is_repairing = false;
            }
        }
        // The receiver takes the new session with its first message.
        self.last_sent = None;
    }

    /// Ends the session, and forgets its keys.
    pub fn end_session(&mut self, now: Instant) {
        self.initiator.close();
        self.rate_control.restart(now);
        self.repairer.restart(false);
    }

    /// Whether `preamble` is of this sender's session.
    fn is_for_session(&self, preamble: &Preamble) -> bool {
        SessionId::of(preamble).is_some_and(|id| self.initiator.sessions.contains(id))
    }

    pub fn on_feedback(
        &mut self,
        report: Feedback,
        exits: &[Exit],
        now: Instant,
    ) -> Result<(), DropReason> {
        let is_new = |old: Feedback| ahead(old.report.get(), report.report.get()).is_none();
        let is_valid =
            self.is_for_session(&report.preamble) && self.rate_control.latest.is_none_or(is_new);
        let in_flight = ahead(self.offset as u32, report.offset.get()).filter(|_| is_valid);
        let in_flight = in_flight.ok_or(DropReason::StaleLoopMessage)?;
        self.rate_control.on_report(report, in_flight.into(), self.own_link(exits), now);
        (self.reported, self.unanswered_since) = (report.offset.get(), Instant::NEVER);
        self.reports += 1;
        Ok(())
    }

    /// Takes a `report` of protocol 2, and the `requests` that follow it.
    pub fn on_report(
        &mut self,
        report: &v2::Report,
        requests: &[v2::Range],
        exits: &[Exit],
        now: Instant,
    ) -> Result<(), DropReason> {
        let (previous, feedback) = (self.rate_control.latest, report.feedback);
        self.on_feedback(feedback, exits, now)?;
        if let Some(previous) = previous {
            let passed = ahead(feedback.offset.get(), previous.offset.get()).unwrap_or(0);
            let arrived = ahead(feedback.bytes.get(), previous.bytes.get()).unwrap_or(0);
            let lost = passed.saturating_sub(arrived);
            self.path_mtu.on_report(arrived, lost, report.longest.get(), now);
        }
        self.is_repairing = self.repairs && !requests.is_empty();
        if self.repairs {
            self.repairer.on_requests(requests, report.newest.get());
            self.repairer.set_path(
                self.rate_control.random_loss(),
                self.rate_control.interval,
                now,
            );
        }
        Ok(())
    }

    /// Renews the keys if that is due, under the session number that a report has `offered`.
    pub fn rekey_if_due(
        &mut self,
        offered: u32,
        party: Party,
        exchange: &mut KeyExchange,
        now: Instant,
    ) {
        if now >= self.initiator.rekey_due(self.last_packet) {
            self.initiator.rekey(offered, party, exchange, now);
        }
    }

    pub fn on_mtu_ack(&mut self, ack: &v2::Envelope, now: Instant) -> Result<(), DropReason> {
        let is_awaited = self.is_for_session(&ack.preamble)
            && self.path_mtu.on_ack(ack.sequence.get(), self.rate_control.interval, now);
        is_awaited.then_some(()).ok_or(DropReason::StaleLoopMessage)
    }

    /// When the peer will count as silent, if it does not answer.
    fn feedback_deadline(&self) -> Instant {
        self.unanswered_since
            + MIN_FEEDBACK_TIMEOUT.max(self.rate_control.interval * FEEDBACK_TIMEOUT_INTERVALS)
    }

    pub fn is_up(&self, now: Instant) -> bool {
        self.rate_control.latest.is_some() && now < self.feedback_deadline()
    }

    /// The part of its port's rate that is left for inner frames.
    fn efficiency(&self, exits: &[Exit]) -> f64 {
        exits[self.attachment.port_exit].efficiency(self.rate_control.mean_frame, self.overhead)
            * PORT_UTILIZATION
    }

    /// What the sender's port can carry of this loop.
    fn own_link(&self, exits: &[Exit]) -> Rate {
        let share = if self.sharing == Sharing::Rate { self.share.fraction() } else { 1.0 };
        exits[self.attachment.port_exit].rate().scaled(self.efficiency(exits) * share)
    }

    /// Brings the rate up to date, and tells the loops that feed this one.
    pub fn refresh(&mut self, exits: &[Exit], now: Instant) {
        self.share.expire(exits, now);
        if now - self.share.updated() >= self.rate_control.report_gap() {
            let upstream_cost = exits[self.attachment.own_exit].upstream_cost.load();
            let demand = Demand {
                total_bytes: self.offset,
                // A backlog that waits for something else is no demand on the port.
                backlog: if self.rate_control.rate < self.own_link(exits).scaled(PORT_LIMITED_ABOVE)
                {
                    0
                } else {
                    self.pipeline.bytes()
                },
                efficiency: self.efficiency(exits),
                flows: self.flows.get(now),
                upstream_cost,
                interval: self.rate_control.interval,
            };
            self.share.update(exits, self.attachment.port_exit, demand, now);
            self.cost = upstream_cost + exits[self.attachment.port_exit].price.load();
        }
        let conditions = Conditions { own_link: self.own_link(exits), is_up: self.is_up(now) };
        self.rate_control.refresh(conditions, self.pipeline.bytes(), now);
        self.pacer.set_rate(self.rate_control.pacing_rate, now);
        let (is_up, efficiency) = (self.is_up(now), self.repairer.efficiency());
        let rate = self.rate_control.rate.scaled(efficiency);
        let link = self.rate_control.guidance.filter(|_| is_up);
        self.pipeline.set_guidance(link.map(|link| Guidance { rate, ..link }));
        let round_trip = link.map_or(self.rate_control.interval, |link| link.base_rtt);
        let delay = round_trip.scaled(REPAIR_ROUND_TRIPS) * self.repairer.usual_delay();
        self.pipeline.allow_for_repairs(round_trip, delay);
        self.pipeline.set_capacity(if is_up { rate } else { Rate::ZERO });
        exits[self.attachment.own_exit].publish(rate, self.rate_control.excess(now));
    }

    /// Lost bytes do not stay in flight: any later message that arrives reports past them.
    #[inline]
    fn in_flight(&self) -> u64 {
        (self.offset as u32).wrapping_sub(self.reported).into()
    }

    pub fn stats(&self, now: Instant) -> SenderStats {
        SenderStats {
            up: self.is_up(now),
            in_flight_bytes: self.in_flight(),
            packets: self.packets,
            bytes: self.bytes,
            reports: self.reports,
            retransmissions: self.repairer.retransmissions,
            parity_packets: self.repairer.parities,
            rekeys: self.rekeys,
            ..self.rate_control.stats()
        }
    }
}
