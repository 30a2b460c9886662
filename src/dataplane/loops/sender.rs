//! The start of a loop: it queues packets, and sends them at its pace with their headers.

use std::net::SocketAddr;

use prefetch_index::prefetch_index;

use super::{
    Encapsulation, Exit, Settings, Sharing,
    flow_count::FlowCount,
    handshake::Handshake,
    rate_control::{Conditions, RateControl},
    share::{Demand, Share},
};
use crate::{
    base::{
        io::{Buffer, Burst},
        stats::{DropReason, SenderStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        pipeline::{Origin, Pipeline},
        queue::{Backlog, Pacer},
    },
    wire::{
        ahead,
        lgcc::{self, Data, Feedback, Greeting, Preamble},
    },
};

/// An idle sender probes this often, to know its rate and to keep a NAT's mapping.
const KEEPALIVE: Duration = Duration::from_millis(250);
/// The peer counts as silent if no report comes for this many intervals, and at least this long.
const FEEDBACK_TIMEOUT_INTERVALS: u64 = 3;
const MIN_FEEDBACK_TIMEOUT: Duration = Duration::from_millis(200);
/// The part of its own port's capacity that a sender uses, so that the port's queue drains.
const PORT_UTILIZATION: f64 = 0.99;
/// A sender that paces below this part of its port's rate is held back by something else.
const PORT_LIMITED_ABOVE: f64 = 0.95;

/// A sender's places in the router's table of exits.
#[derive(Clone, Copy)]
pub(crate) struct SenderExits {
    /// The port that it sends on.
    pub port: usize,
    /// The sender itself, as the exit of the loops that feed it.
    pub own: usize,
}

pub(crate) struct Sender<B> {
    pub pipeline: Pipeline<B>,
    sharing: Sharing,
    exits: SenderExits,
    /// The bytes that wrapping adds.
    overhead: u64,

    handshake: Handshake,
    rate_control: RateControl,
    pacer: Pacer,
    share: Share,

    flows: FlowCount,
    /// The sum of the prices of the ports so far, for sharing by cost.
    cost: f32,

    packets: u64,
    bytes: u64,
    reports: u64,
    /// The offset that the receiver has reported.
    reported: u32,
    last_sent: Option<Instant>,
    /// When the oldest message that no report has followed was sent.
    unanswered_since: Instant,
}

impl<B: Buffer> Sender<B> {
    /// A sender whose headers add `overhead` bytes to each packet.
    pub fn new(
        settings: Settings,
        exits: SenderExits,
        overhead: usize,
        pipeline: Pipeline<B>,
        rng: fastrand::Rng,
    ) -> Self {
        Self {
            pipeline,
            sharing: settings.sharing,
            exits,
            overhead: overhead as u64,
            handshake: Handshake::new(rng),
            rate_control: RateControl::new(settings),
            pacer: Pacer::default(),
            share: Share::new(settings.weighting),
            flows: FlowCount::new(),
            cost: 0.0,
            packets: 0,
            bytes: 0,
            reports: 0,
            reported: 0,
            last_sent: None,
            unanswered_since: Instant::NEVER,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        (self.sharing, self.share.weighting) = (settings.sharing, settings.weighting);
        self.rate_control.set_settings(settings);
    }

    /// Leaves its port to the other loops, and limits no loop that feeds it.
    pub fn close(&mut self, exits: &[Exit]) {
        self.share.withdraw(exits);
        exits[self.exits.own].publish(Rate::MAX, 0);
    }

    #[inline]
    pub fn enqueue(&mut self, frames: &mut Burst<B>, origin: Origin, now: Instant) {
        self.pipeline.enqueue(frames, origin, now, |hash| self.flows.record(hash));
    }

    /// Whether `hello` is this sender's own, which someone has sent back.
    pub fn has_sent(&self, hello: &Greeting) -> bool {
        self.handshake.is_own(hello)
    }

    pub fn on_welcome(&mut self, welcome: &Greeting, now: Instant) -> Result<(), DropReason> {
        self.handshake.on_welcome(welcome)?;
        self.rate_control.restart(now);
        (self.reported, self.last_sent, self.unanswered_since) =
            (self.bytes as u32, None, Instant::NEVER);
        Ok(())
    }

    pub fn on_feedback(
        &mut self,
        report: Feedback,
        exits: &[Exit],
        now: Instant,
    ) -> Result<(), DropReason> {
        let is_ours = self.handshake.session() == Some(report.preamble.session.get());
        let is_new =
            self.rate_control.latest.is_none_or(|old| old.report.get() < report.report.get());
        let in_flight = ahead(self.bytes as u32, report.offset.get()).filter(|_| is_ours && is_new);
        let in_flight = in_flight.ok_or(DropReason::StaleLoopMessage)?;
        self.rate_control.on_report(report, in_flight.into(), self.own_link(exits), now);
        (self.reported, self.unanswered_since) = (report.offset.get(), Instant::NEVER);
        self.reports += 1;
        Ok(())
    }

    /// When the peer will count as silent, if it does not answer.
    fn feedback_deadline(&self) -> Instant {
        self.unanswered_since
            + MIN_FEEDBACK_TIMEOUT.max(self.rate_control.interval * FEEDBACK_TIMEOUT_INTERVALS)
    }

    fn is_up(&self, now: Instant) -> bool {
        self.rate_control.latest.is_some() && now < self.feedback_deadline()
    }

    /// The part of its port's rate that is left for inner frames.
    fn efficiency(&self, exits: &[Exit]) -> f64 {
        exits[self.exits.port].efficiency(self.rate_control.mean_frame, self.overhead)
            * PORT_UTILIZATION
    }

    /// What the sender's port can carry of this loop.
    fn own_link(&self, exits: &[Exit]) -> Rate {
        let share = if self.sharing == Sharing::Rate { self.share.fraction() } else { 1.0 };
        exits[self.exits.port].rate().scaled(self.efficiency(exits) * share)
    }

    /// Brings the rate up to date, and tells the loops that feed this one.
    pub fn refresh(&mut self, exits: &[Exit], now: Instant) {
        self.share.expire(exits, now);
        if now - self.share.updated() >= self.rate_control.report_gap() {
            let upstream_cost = exits[self.exits.own].upstream_cost.load();
            let demand = Demand {
                total_bytes: self.bytes,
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
            self.share.update(exits, self.exits.port, demand, now);
            self.cost = upstream_cost + exits[self.exits.port].price.load();
        }
        self.rate_control
            .refresh(Conditions { own_link: self.own_link(exits), is_up: self.is_up(now) });
        self.pacer.set_rate(self.rate_control.pacing_rate, now);
        self.pipeline.set_guidance(self.rate_control.guidance.filter(|_| self.is_up(now)));
        self.pipeline.set_capacity(if self.is_up(now) {
            self.rate_control.rate
        } else {
            Rate::ZERO
        });
        exits[self.exits.own].publish(self.rate_control.rate, self.rate_control.excess(now));
    }

    /// Lost bytes do not stay in flight: any later message that arrives reports past them.
    #[inline]
    fn in_flight(&self) -> u64 {
        (self.bytes as u32).wrapping_sub(self.reported).into()
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.handshake.session().is_some() && self.in_flight() < self.rate_control.window
    }

    /// A hello, if one is due.
    pub fn next_hello(&mut self, now: Instant) -> Option<Greeting> {
        self.handshake.next_hello(now >= self.feedback_deadline(), now)
    }

    /// Puts the packets that may leave into the empty `burst`, wrapped for `peer`. Returns how
    /// many it dropped for lack of headroom.
    #[inline(never)]
    pub fn send(
        &mut self,
        burst: &mut Burst<B>,
        encapsulation: &Encapsulation,
        peer: SocketAddr,
        now: Instant,
    ) -> usize {
        if !self.has_room() || self.pipeline.is_empty() || now < self.rate_control.resume() {
            return 0;
        }
        let mut budget = self.pacer.budget().within(self.rate_control.window - self.in_flight());
        if self.pipeline.dequeue(burst, &mut budget, now) == 0 {
            return 0;
        }
        self.pacer.settle(budget);
        let (wrapper, count) =
            (encapsulation.wrapper(self.header(lgcc::DATA, now), peer), burst.len());
        self.packets += count as u64;
        // The headers go into the cache line before the frame.
        burst.iter().for_each(|frame| prefetch_index(frame.frame(), 1_usize.wrapping_neg()));
        burst.retain(
            #[inline(always)]
            |frame| {
                self.bytes += frame.frame().len() as u64;
                wrapper.wrap(frame, self.handshake.next_sequence(), self.bytes as u32).is_ok()
            },
        );
        count - burst.len()
    }

    /// A probe, if one is due. The receiver only ever answers, so probes keep reports coming.
    pub fn next_probe(&mut self, now: Instant) -> Option<Data> {
        (now >= self.probe_due(now)).then(|| Data {
            sequence: self.handshake.next_sequence().into(),
            ..self.header(lgcc::PROBE, now)
        })
    }

    fn probe_due(&self, now: Instant) -> Instant {
        let is_draining = self.rate_control.latest.is_some_and(|report| report.backlog.get() > 0);
        let wait = match self.pipeline.is_empty() && self.in_flight() == 0 && !is_draining {
            _ if self.handshake.session().is_none() => return Instant::NEVER,
            false if now < self.feedback_deadline() => self.rate_control.report_gap(),
            _ => KEEPALIVE,
        };
        self.last_sent.map_or(Instant::START, |sent| sent + wait)
    }

    /// The header of a message that leaves now, without its sequence number.
    #[inline]
    fn header(&mut self, kind: u8, now: Instant) -> Data {
        self.last_sent = Some(now);
        self.unanswered_since = self.unanswered_since.min(now);
        let gap = self.rate_control.requested_gap().as_nanos() / lgcc::GAP_UNIT.as_nanos();
        Data {
            preamble: Preamble::new(kind, self.handshake.session().unwrap_or(0)),
            sequence: 0.into(),
            offset: (self.bytes as u32).into(),
            timestamp: now.wrapping_micros().into(),
            flows: self.flows.get(now).into(),
            report_gap: u16::try_from(gap).unwrap_or(u16::MAX).into(),
            cost: self.cost.into(),
        }
    }

    /// Ends this turn of sending, and returns when the next is due.
    pub fn end_turn(&mut self, now: Instant) -> Instant {
        let (is_ready, resume) =
            (!self.pipeline.is_empty() && self.has_room(), self.rate_control.resume());
        // No credit is saved up during a pause.
        let paced = self.pacer.end_burst(Backlog::waiting_if(is_ready && now >= resume));
        let packet = if is_ready && now < resume { resume } else { paced };
        let silence =
            Some(self.feedback_deadline()).filter(|&end| end > now).unwrap_or(Instant::NEVER);
        [self.probe_due(now), self.handshake.deadline(), self.share.deadline(), silence]
            .into_iter()
            .fold(packet, Instant::min)
    }

    pub fn stats(&self, now: Instant) -> SenderStats {
        SenderStats {
            up: self.is_up(now),
            in_flight_bytes: self.in_flight(),
            packets: self.packets,
            bytes: self.bytes,
            reports: self.reports,
            ..self.rate_control.stats()
        }
    }
}
