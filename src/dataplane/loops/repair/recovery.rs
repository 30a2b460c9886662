//! The receiver's part of repair: it notes what is missing, and passes packets on in their order.

use arrayvec::ArrayVec;

use super::{Gaps, RepairMemory, decoder::Decoder, gaps::Lateness, reorder::Reorder};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::RepairStats,
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        loops::Pool,
        queue::{Backlog, Pacer},
    },
    wire::{
        ethernet,
        ip::Packet,
        lgcc::{
            DATA,
            v2::{self, MAX_RANGES, Range, SYMBOL_PREFIX},
        },
    },
};

/// Packets that have waited are paced, at this much above the rate of their exit or their sender.
/// All at once, they would stand in the exit's queue, and the sender would pause for that. Their ACKs
/// would also come at once, and so would the packets that those release.
const EXIT_SURPLUS: f64 = 1.0 / 128.0;
const SENDER_SURPLUS: f64 = 1.0 / 8.0;
/// Packets that need not wait count against that pace too, but with at most this many bytes for each
/// that has waited. Flows that fill the link would otherwise leave those only the surplus.
const MAX_PASSED_PER_RELEASED: usize = 7;
/// The most bytes of theirs that remain to be counted.
const PASSED_LIMIT: usize = BURST * ethernet::FULL_FRAME as usize;
/// A gap is asked for after at most this part of the round trip, however the path reorders.
const MAX_REORDERING_DIVISOR: u64 = 2;

/// A packet's place in its flow.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub(super) number: u32,
    /// How many numbers back its predecessor is, or zero.
    pub(super) distance: u16,
}

pub(crate) struct Recovery {
    gaps: Gaps,
    reorder: Reorder,
    decoder: Decoder,
    release: Pacer,
    /// The bytes that have overtaken packets whose wait is over, and are not charged to it yet.
    passed: usize,
    /// What the exit and the sender each allow it.
    exit_rate: Rate,
    sender_rate: Rate,
    stats: RepairStats,
}

impl Recovery {
    pub fn new(slot: u16) -> Self {
        Self {
            gaps: Gaps::new(),
            reorder: Reorder::new(slot),
            decoder: Decoder::default(),
            release: Pacer::new(Rate::MAX),
            passed: 0,
            exit_rate: Rate::MAX,
            sender_rate: Rate::MAX,
            stats: RepairStats::default(),
        }
    }

    /// Stops waiting for anything, since the session has ended.
    pub fn restart<B>(&mut self, memory: &mut RepairMemory<B>) {
        self.abandon(memory, Instant::NEVER);
        self.gaps.restart();
        self.reorder.restart();
        self.decoder.restart();
        self.release = Pacer::new(Rate::MAX);
    }

    #[inline]
    fn abandon<B>(&mut self, memory: &mut RepairMemory<B>, now: Instant) {
        while !self.gaps.is_empty()
            && let Some((first, len)) = self.gaps.next_abandoned(now)
        {
            self.stats.unrepaired += u64::from(len);
            if self.reorder.packets() > 0 {
                self.reorder.abandon(first, len, &mut memory.held);
            }
        }
    }

    /// Notes that the packets up to `number` have been sent, and how long to wait for one.
    pub fn on_probe<B>(
        &mut self,
        number: u32,
        is_newest: bool,
        patience: Duration,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        // Without a key, a damaged number may have come. All packets would then seem to be repeats.
        if is_newest && self.gaps.is_beyond(number) {
            self.restart(memory);
        }
        self.gaps.patience = patience;
        self.gaps.on_sent(number, now);
        self.abandon(memory, now);
    }

    /// Accepts a `packet`, unless another message has brought it. [`Self::pass`] must follow.
    #[inline(always)]
    pub fn on_packet<B>(
        &mut self,
        header: &v2::Data,
        packet: &[u8],
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) -> Option<Order> {
        let number = header.number.get();
        let Some(lateness) = self.gaps.on_arrival(number, now) else {
            self.stats.redundant += 1;
            return None;
        };
        match (header.progress.preamble.kind(), lateness) {
            (DATA, Lateness::InOrder) => {}
            (DATA, Lateness::Late(late)) => self.gaps.on_reordering(late),
            _ => self.stats.by_retransmission += 1,
        }
        self.abandon(memory, now);
        self.decoder.on_packet(header, packet, &mut memory.log, now);
        Some(Order { number, distance: header.predecessor.get() })
    }

    /// Gives an accepted `frame` back, unless it must wait for its predecessor.
    #[inline(always)]
    pub fn pass<B: Buffer>(
        &mut self,
        frame: B,
        order: Order,
        memory: &mut RepairMemory<B>,
    ) -> Option<B> {
        if self.reorder.packets() == 0 && !self.gaps.is_waiting() {
            return Some(frame);
        }
        let frame = self.reorder.pass(frame, order, &self.gaps, &mut memory.held)?;
        if self.reorder.has_ready() {
            self.passed = (self.passed + frame.frame().len()).min(PASSED_LIMIT);
        }
        Some(frame)
    }

    /// Takes a parity `symbol`, and adds the packets that it rebuilds to `frames`, unless they must
    /// wait.
    #[inline(never)]
    pub fn on_parity<P: Pool>(
        &mut self,
        (header, symbol): (&v2::Parity, &[u8]),
        frames: &mut Vec<P::Buffer>,
        pool: &mut P,
        memory: &mut RepairMemory<P::Buffer>,
        now: Instant,
    ) {
        let last = header.first.get().wrapping_add(header.count.into()).wrapping_sub(1);
        self.gaps.on_sent(last, now);
        self.abandon(memory, now);
        let solution = self.decoder.on_parity(header, symbol, &self.gaps, &mut memory.log, now);
        let Some(solution) = solution.filter(|_| symbol.len() >= SYMBOL_PREFIX) else { return };
        // The symbol's prefix goes where the Ethernet header will end.
        let start = ethernet::HEADER_LEN - SYMBOL_PREFIX;
        for (nth, number) in solution.numbers().enumerate() {
            if !self.gaps.is_missing(number) {
                continue;
            }
            let mut distance = 0;
            let rebuilt = pool.generate(start + symbol.len(), |frame| {
                solution.write(nth, &mut frame[start..], &memory.log);
                distance = u16::from_be_bytes([frame[start], frame[start + 1]]);
                Ok(())
            });
            let Some(mut frame) = rebuilt else { return };
            if let Some(packet) = Packet::parse(&frame.frame()[ethernet::HEADER_LEN..]) {
                frame.truncate(ethernet::HEADER_LEN + packet.total_len());
            }
            self.gaps.on_arrival(number, now);
            self.abandon(memory, now);
            self.stats.by_parity += 1;
            frames.extend(self.pass(frame, Order { number, distance }, memory));
        }
    }

    /// Whether [`Self::release`] may have something to do.
    #[inline]
    pub fn is_due(&self, now: Instant) -> bool {
        self.reorder.has_ready() || now >= self.gaps.deadline()
    }

    /// Fills `frames` with up to a burst of packets whose wait is over.
    pub fn release<B: Buffer>(
        &mut self,
        frames: &mut Vec<B>,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        self.abandon(memory, now);
        self.release.advance(now);
        while self.release.is_open()
            && frames.len() < BURST
            && let Some(frame) = self.reorder.pop(&mut memory.held)
        {
            let passed = self.passed.min(frame.frame().len() * MAX_PASSED_PER_RELEASED);
            self.passed = if self.reorder.has_ready() { self.passed - passed } else { 0 };
            self.release.charge(frame.frame().len() + passed);
            frames.push(frame);
        }
    }

    /// Takes the rate that is reported to the sender. Returns the waiting bytes that no repair
    /// explains, which are a backlog.
    pub fn set_exit_rate(&mut self, rate: Rate, now: Instant) -> u64 {
        self.exit_rate = release_rate(rate, EXIT_SURPLUS);
        self.release.set_rate(self.exit_rate.min(self.sender_rate), now);
        self.reorder.bytes().saturating_sub(self.release.rate().bytes_in(self.gaps.patience))
    }

    pub fn set_sender_rate(&mut self, rate: Rate, now: Instant) {
        self.sender_rate = release_rate(rate, SENDER_SURPLUS);
        self.release.set_rate(self.exit_rate.min(self.sender_rate), now);
    }

    #[inline]
    pub fn request_due(&self) -> Instant {
        self.gaps.request_due()
    }

    pub fn requests(&mut self, round_trip: Duration, now: Instant) -> ArrayVec<Range, MAX_RANGES> {
        self.gaps.requests(round_trip / MAX_REORDERING_DIVISOR, now)
    }

    /// Ends a turn, and returns when [`Self::release`] is due again.
    #[inline]
    pub fn end_turn(&mut self) -> Instant {
        let paced = self.release.end_burst(Backlog::waiting_if(self.reorder.has_ready()));
        paced.min(self.gaps.deadline())
    }

    pub fn stats(&self) -> RepairStats {
        RepairStats { waiting_packets: self.reorder.packets().into(), ..self.stats.clone() }
    }
}

/// An exit that has stopped has a queue of its own, so no rate of zero keeps packets here.
fn release_rate(rate: Rate, surplus: f64) -> Rate {
    if rate == Rate::ZERO { Rate::MAX } else { rate.scaled(1.0 + surplus) }
}
