//! What a sender sends in its turn: greetings, repairs, packets and probes.

use prefetch_index::prefetch_index;
use zerocopy::network_endian::U16;

use super::{Sender, Statement};
use crate::{
    base::{
        io::{Buffer, Burst},
        stats::DropReason,
        units::{Duration, Instant},
    },
    dataplane::{
        loops::{
            Outbox, Pool, RepairMemory,
            repair::{MAX_REPAIR_TIME, Repair},
            security::{Liveness, SessionId},
        },
        pipeline::Origin,
        queue::{Backlog, Budget},
    },
    wire::{
        View, ethernet,
        lgcc::{self, Greeting, Progress, Version, v1, v2},
    },
};

/// While packets flow, a probe repeats what data messages leave out this often. It comes after one
/// interval if the flows have changed, or the cost by more than this part, or if the rate has risen
/// by more than this part.
const STATEMENT_PERIOD: Duration = Duration::from_millis(250);
const COST_TOLERANCE: f32 = 1.0 / 64.0;
const RATE_TOLERANCE: f64 = 1.0 / 16.0;
/// The stated rate falls slowly, so that a short dip does not slow the receiver down after its end.
const STATED_RATE_HALF_LIFE: Duration = Duration::from_secs(2);
/// The receiver waits for a missing packet for two round trips and Linux's least retransmission
/// timeout. By then the hosts have begun their own repair.
const HOST_TIMEOUT: Duration = Duration::from_millis(200);

impl<B: Buffer> Sender<B> {
    /// The hello and the initiation that are due.
    #[inline]
    pub fn next_greetings(&mut self, now: Instant) -> (Option<Greeting>, Option<v2::Exchange>) {
        let peer = Liveness {
            is_silent: now >= self.feedback_deadline(),
            is_idle: self.keepalive.is_idle(now),
            round_trip: self.rate_control.interval,
        };
        self.initiator.poll(peer, now)
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.version().is_some() && self.in_flight() < self.rate_control.window
    }

    /// Whether [`Self::send`] has anything to send, now or when the pace allows.
    #[inline]
    pub fn is_ready(&self, now: Instant) -> bool {
        (!self.pipeline.is_empty() || now >= self.repairer.deadline()) && self.has_room()
    }

    /// The session in which packets may leave now, and what the pace and the window allow.
    #[inline]
    fn allowance(&self, now: Instant) -> Option<(SessionId, Budget)> {
        let id = self.initiator.sessions.current()?;
        (self.has_room() && now >= self.rate_control.resume())
            .then(|| (id, self.pacer.budget().within(self.rate_control.window - self.in_flight())))
    }

    /// Puts the repairs that may leave into the empty `outbox`, or if none is due the packets.
    #[inline(never)]
    pub fn send(
        &mut self,
        outbox: &mut Outbox<impl Pool<Buffer = B>>,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        let Some((id, mut budget)) = self.allowance(now) else { return };
        if now >= self.repairer.deadline() {
            self.send_repairs(id, &mut budget, outbox, memory, now);
        }
        if outbox.frames.is_empty() && now < self.repairer.deadline() {
            self.pipeline.dequeue(outbox.frames, &mut budget, now);
            self.wrap_packets(id, outbox, memory, now);
        }
        self.pacer.settle(budget);
    }

    /// Whether nothing must leave before packets that arrive now, and the rate allows bursts. A
    /// single packet would gain nothing by [`Self::cut_through`].
    #[inline]
    pub fn may_cut_through(&self, now: Instant) -> bool {
        self.pacer.allows_bursts()
            && self.pipeline.is_empty()
            && !self.must_probe_first()
            && !self.rate_control.has_train()
            && now < self.repairer.deadline()
    }

    /// Moves those of `frames` that may leave now to the empty `outbox`, without queueing them.
    #[inline(never)]
    pub fn cut_through(
        &mut self,
        frames: &mut Burst<B>,
        origin: Origin,
        outbox: &mut Outbox<impl Pool<Buffer = B>>,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        self.pacer.advance(now);
        let Some((id, mut budget)) = self.allowance(now) else { return };
        let observe = |hash| self.flows.record(hash);
        let passed = self.pipeline.cut_through(frames, origin, &mut budget, now, observe);
        passed.keep(frames.drain(..passed.count), outbox.frames);
        self.wrap_packets(id, outbox, memory, now);
        self.pacer.settle(budget);
    }

    /// Wraps the frames in `outbox`. One that has too little headroom is dropped.
    #[inline(never)]
    fn wrap_packets(
        &mut self,
        id: SessionId,
        outbox: &mut Outbox<impl Pool<Buffer = B>>,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        let (count, frames) = (outbox.frames.len(), &mut *outbox.frames);
        if count == 0 {
            return;
        }
        let (first, report_gap) = (self.progress(id, lgcc::DATA, 0, now), self.report_gap());
        let (mut sequence, mut number) = (first.sequence.get(), self.packets as u32);
        self.initiator.take_sequence(count as u32 - 1);
        let (flows, cost, mut offset) = (self.flows.get(now).into(), self.cost.into(), self.offset);
        let wrapper = outbox.encapsulation.wrapper(outbox.peer, self.initiator.sessions.sealing());
        // The headers go into the cache line before the frame.
        frames.iter().for_each(|frame| prefetch_index(frame.frame(), 1_usize.wrapping_neg()));
        frames.retain(
            #[inline(always)]
            |frame| {
                (offset, number) = (offset + frame.frame().len() as u64, number.wrapping_add(1));
                let progress =
                    Progress { sequence: sequence.into(), offset: (offset as u32).into(), ..first };
                sequence = sequence.wrapping_add(1);
                if id.version == Version::One {
                    return wrapper
                        .wrap(frame, v1::Data { progress, flows, report_gap, cost })
                        .is_ok();
                }
                let numbers = (number, progress.sequence.get());
                let predecessor = match self.repairer.is_armed() {
                    true => self.repairer.record(frame.frame(), numbers, memory, now),
                    false => 0,
                };
                let (number, predecessor) = (number.into(), predecessor.into());
                wrapper.wrap(frame, v2::Data { progress, number, report_gap, predecessor }).is_ok()
            },
        );
        (self.packets, self.bytes) =
            (self.packets + count as u64, self.bytes + offset - self.offset);
        (self.offset, self.last_packet) = (offset, Some(now));
        outbox.pool.count_drops(DropReason::NoBuffer, count - frames.len());
    }

    /// Repairs are paced and counted in flight like any packet.
    #[inline(never)]
    fn send_repairs(
        &mut self,
        id: SessionId,
        budget: &mut Budget,
        outbox: &mut Outbox<impl Pool<Buffer = B>>,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        while budget.is_open()
            && !outbox.frames.is_full()
            && let Some(repair) =
                self.repairer.next(self.initiator.sequence().wrapping_add(1), &mut memory.log, now)
        {
            let log = &memory.log;
            let symbol_len = match &repair {
                Repair::Retransmission { symbol, .. } => log.symbol(*symbol).len(),
                Repair::Parity(parity) => parity.symbol_len(log),
            };
            let packet_len = symbol_len.saturating_sub(v2::SYMBOL_PREFIX);
            // It was lost because the MTU has fallen.
            if packet_len > self.mtu().into() {
                continue;
            }
            let len = ethernet::HEADER_LEN + packet_len;
            budget.charge(len as u32);
            self.repairer.on_sent(&repair, len);
            match repair {
                Repair::Retransmission { number, symbol } => {
                    let Some((&predecessor, packet)) = log.symbol(symbol).split_first_chunk()
                    else {
                        continue;
                    };
                    let header = v2::Data {
                        progress: self.progress(id, v2::RETRANSMISSION, len, now),
                        number: number.into(),
                        report_gap: self.report_gap(),
                        predecessor: predecessor.into(),
                    };
                    let cipher = self.initiator.sessions.sealing();
                    outbox.push(cipher, header, packet.len(), |body| body.copy_from_slice(packet));
                }
                Repair::Parity(parity) => {
                    let header = v2::Parity {
                        progress: self.progress(id, v2::PARITY, len, now),
                        first: parity.first.into(),
                        count: parity.block_len(),
                        index: parity.index,
                    };
                    let cipher = self.initiator.sessions.sealing();
                    outbox.push(cipher, header, symbol_len, |body| parity.write(body, log));
                }
            }
        }
    }

    /// Whether a probe must go before any packet, since nothing has been sent in this session.
    #[inline]
    pub fn must_probe_first(&self) -> bool {
        self.last_sent.is_none() && self.version() == Some(Version::Two)
    }

    /// Whether [`Self::send_probes`] has something to do.
    #[inline]
    pub fn has_probe_due(&mut self, now: Instant) -> bool {
        now >= self.probe_due(now).min(self.mtu_probes_due(now))
    }

    /// Sends the probes that are due. The receiver only ever answers, so they keep reports coming.
    pub fn send_probes(&mut self, outbox: &mut Outbox<impl Pool>, now: Instant) {
        let Some(id) = self.initiator.sessions.current() else { return };
        if now >= self.probe_due(now) {
            let (progress, report_gap) =
                (self.progress(id, lgcc::PROBE, 0, now), self.report_gap());
            let age = (now - self.stated.at).as_secs_f64() / STATED_RATE_HALF_LIFE.as_secs_f64();
            let rate = self.rate_control.rate.max(self.stated.rate.scaled((-age).exp2()));
            self.stated = Statement { flows: self.flows.get(now), cost: self.cost, rate, at: now };
            let (flows, cost) = (self.stated.flows.into(), self.cost.into());
            if id.version == Version::One {
                return outbox.push(
                    None,
                    v1::Data { progress, flows, report_gap, cost },
                    0,
                    |_| {},
                );
            }
            let (number, repair_time) = ((self.packets as u32).into(), self.repair_millis().into());
            let rate = (self.stated.rate.as_bps() as f32).into();
            let probe = v2::Probe { progress, number, report_gap, flows, cost, repair_time, rate };
            outbox.push(self.initiator.sessions.sealing(), probe, 0, |_| {});
        }
        if now >= self.mtu_probes_due(now)
            && let Some(probes) = self.path_mtu.poll(self.rate_control.interval, now)
        {
            let preamble = id.preamble(v2::MTU_PROBE);
            for (size, step) in probes.sizes.into_iter().map(usize::from).zip(0..) {
                let probe =
                    v2::Envelope { preamble, sequence: probes.first.wrapping_add(step).into() };
                let padding = size + v2::Data::LEN - v2::Envelope::LEN;
                outbox.push(self.initiator.sessions.sealing(), probe, padding, |body| body.fill(0));
                self.pacer.charge(size);
            }
        }
    }

    #[inline]
    fn probe_due(&mut self, now: Instant) -> Instant {
        let Some(version) = self.version() else { return Instant::NEVER };
        let Some(last_sent) = self.last_sent else { return Instant::START };
        let is_draining = self.rate_control.latest.is_some_and(|report| report.backlog.get() > 0);
        let is_busy =
            !self.pipeline.is_empty() || self.in_flight() > 0 || is_draining || self.is_repairing;
        let mut due = match is_busy && now < self.feedback_deadline() {
            true => last_sent + self.rate_control.report_gap(),
            false => self.keepalive.due(last_sent),
        };
        // A rekey starts with a report, and an idle loop may get no other.
        let rekey = self.initiator.rekey_due(self.last_packet);
        due = due.min(if rekey > last_sent { rekey } else { Instant::NEVER });
        if version == Version::Two && self.last_packet > Some(self.stated.at) {
            let Statement { flows, cost, rate, at } = self.stated;
            let has_sped_up = self.rate_control.rate > rate.scaled(1.0 + RATE_TOLERANCE);
            let has_changed = self.flows.get(now) != flows
                || (self.cost - cost).abs() > cost * COST_TOLERANCE
                || has_sped_up;
            let wait = if has_changed { self.rate_control.interval } else { STATEMENT_PERIOD };
            due = due.min(at + wait);
        }
        due
    }

    #[inline]
    fn mtu_probes_due(&self, now: Instant) -> Instant {
        let may_probe = self.version() == Some(Version::Two) && self.is_up(now);
        if may_probe { self.path_mtu.deadline() } else { Instant::NEVER }
    }

    fn repair_millis(&self) -> u16 {
        let time = (self.rate_control.interval * 2 + HOST_TIMEOUT).min(MAX_REPAIR_TIME);
        if self.repairs { time.as_millis_f64() as u16 } else { 0 }
    }

    /// The start of a message that leaves now, and counts as a frame of `len` bytes.
    #[inline]
    fn progress(&mut self, id: SessionId, kind: u8, len: usize, now: Instant) -> Progress {
        (self.last_sent, self.offset) = (Some(now), self.offset + len as u64);
        self.unanswered_since = self.unanswered_since.min(now);
        Progress {
            preamble: id.preamble(kind),
            sequence: self.initiator.take_sequence(1).into(),
            offset: (self.offset as u32).into(),
            timestamp: now.wrapping_micros().into(),
        }
    }

    #[inline]
    fn report_gap(&self) -> U16 {
        let gap = self.rate_control.requested_gap().as_nanos() / lgcc::GAP_UNIT.as_nanos();
        u16::try_from(gap).unwrap_or(u16::MAX).into()
    }

    /// Ends this turn of sending, and returns when the next is due.
    pub fn end_turn(&mut self, now: Instant) -> Instant {
        let (is_ready, resume) = (self.is_ready(now), self.rate_control.resume());
        // No credit is saved up during a pause.
        let paced = self.pacer.end_burst(Backlog::waiting_if(is_ready && now >= resume));
        let packet = if is_ready && now < resume { resume } else { paced };
        let probe = self.probe_due(now).min(self.mtu_probes_due(now));
        let if_ahead = |time: Instant| if time > now { time } else { Instant::NEVER };
        let (silence, parity) = (self.feedback_deadline(), self.repairer.deadline());
        [
            probe,
            self.initiator.deadline(),
            self.share.deadline(),
            if_ahead(silence),
            if_ahead(parity),
        ]
        .into_iter()
        .fold(packet, Instant::min)
    }
}
