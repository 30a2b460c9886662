//! Timing one flow from a port to the far host and back, by what the two hosts send anyway.
//!
//! A packet that leaves is noted, and so is the packet that answers it. TCP's timestamps also tell
//! when the far host answered, which splits the round trip into its two directions.

use arrayvec::ArrayVec;

use super::BaseDelay;
use crate::{
    base::units::{Duration, Instant},
    wire::{
        ahead,
        ethernet::FULL_FRAME,
        tcp::{ACK, SYN, Segment},
    },
};

/// The most packets of one flow that await an answer. They are spread over a round trip.
const PENDING: usize = 8;
/// A packet that has had no answer for this long is given up.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// The tick of the far host's timestamps, as in Linux, the BSDs, macOS and Windows. A host whose
/// clock proves to run at another rate is timed by its round trips alone.
const TICK_MICROS: u32 = 1000;
/// A host that has sent nothing for this long had nothing to send, so its echo is late.
const MAX_SILENCE_TICKS: u32 = 20;
/// Timestamps count whole milliseconds, so the two one-way delays may add up to this much less
/// than zero. Any lower sum shows that the far clock has another tick.
const CLOCK_ERROR_MICROS: i32 = 2000;
/// A tick that is twice or half as long shows in that sum within this many round trips.
const CLOCK_TRIAL_RTTS: u64 = 3;

/// What shows that a packet has been answered.
#[derive(Clone, Copy, PartialEq)]
enum Answer {
    /// An ACK of this sequence number.
    Ack(u32),
    /// Data that echo this timestamp.
    Echo(u32),
    /// Data beyond this sequence number, which the sender needed this packet's window for.
    DataBeyond(u32),
    /// The reply to the ping with this number.
    Pong(u16),
}

/// A packet that has left by the port.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub at: Instant,
    /// All bytes that the port had sent by then.
    pub offset: u64,
    /// All bytes from the link that the router had passed on by then.
    pub released: u64,
}

#[derive(Clone, Copy)]
struct Pending {
    departure: Departure,
    answer: Answer,
}

/// What a packet from the far host tells. Delays are in wrapping microseconds, and the one-way
/// ones include the offset between the two clocks.
#[derive(Default)]
pub(super) struct Reading {
    pub inbound: Option<u32>,
    pub outbound: Option<u32>,
    /// The packet that it answers.
    pub answered: Option<Departure>,
    /// Whether that answer is prompt only if the sender was held by its window.
    pub needs_full_window: bool,
}

/// What is known of the far host's timestamps.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Clock {
    /// No round trip has been measured.
    #[default]
    Unknown,
    /// They have fitted all round trips since this time, which is too recent to tell.
    OnTrial(Instant),
    Trusted,
    /// They have another tick.
    Foreign,
}

impl Clock {
    /// Slow start needs samples at once. So a clock is believed for a short while on trial too, in
    /// which a wrong one can do little harm.
    pub fn is_believed(self, base_rtt: Duration, now: Instant) -> bool {
        match self {
            Self::OnTrial(since) => now - since < base_rtt * CLOCK_TRIAL_RTTS * 2,
            _ => self == Self::Trusted,
        }
    }

    /// What is known after a further round trip, when the two one-way base delays add up to
    /// `sum_of_bases` microseconds.
    pub fn judged(self, sum_of_bases: Option<i32>, base_rtt: Duration, now: Instant) -> Self {
        match self {
            _ if sum_of_bases.is_some_and(|sum| sum < -CLOCK_ERROR_MICROS) => Self::Foreign,
            Self::Unknown => Self::OnTrial(now),
            Self::OnTrial(since) if now - since > base_rtt * CLOCK_TRIAL_RTTS => Self::Trusted,
            _ => self,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct FlowTiming {
    pending: ArrayVec<Pending, PENDING>,
    /// The end of the data that have left, and of those that the far host has acknowledged.
    sent: Option<u32>,
    acknowledged: u32,
    /// The newest timestamp of the near host, and of the far one.
    near_stamp: Option<u32>,
    far_stamp: Option<u32>,
    /// The near host's window shift if its SYN was seen, and the right edge of its window.
    shift: Option<u8>,
    right_edge: Option<u32>,
    pub clock: Clock,

    pub base_inbound: BaseDelay,
    pub base_outbound: BaseDelay,
    pub base_round_trip: BaseDelay,
}

impl FlowTiming {
    /// Notes a segment that leaves. It is timed if none has been for `spacing`.
    pub fn on_segment_sent(&mut self, segment: &Segment, departure: Departure, spacing: Duration) {
        let (header, end) = (&segment.header, segment.end());
        let stamp = segment.options.timestamps.map(|stamps| stamps.value);
        let is_new_stamp =
            stamp.is_some() && std::mem::replace(&mut self.near_stamp, stamp) != stamp;
        if header.has(SYN) {
            *self =
                Self { shift: segment.options.window_shift, near_stamp: stamp, ..Self::default() };
        }
        let answer = if end != header.sequence.get() {
            if self.sent.is_some_and(|sent| ahead(sent, end).is_some()) {
                // An ACK would not tell which copy it answers (Karn's rule).
                return self.pending.clear();
            }
            self.sent = Some(end);
            Some(Answer::Ack(end))
        } else if stamp.is_some() {
            stamp.filter(|_| is_new_stamp).map(Answer::Echo)
        } else {
            let window = u32::from(header.window.get()) << self.shift.unwrap_or(0);
            let edge = self.shift.map(|_| header.acknowledgment.get().wrapping_add(window));
            let before = std::mem::replace(&mut self.right_edge, edge);
            before.filter(|_| before != edge).map(Answer::DataBeyond)
        };
        if let Some(answer) = answer {
            self.await_answer(Pending { departure, answer }, spacing);
        }
    }

    pub fn on_ping_sent(&mut self, number: u16, departure: Departure, spacing: Duration) {
        self.await_answer(Pending { departure, answer: Answer::Pong(number) }, spacing);
    }

    fn await_answer(&mut self, new: Pending, spacing: Duration) {
        let now = new.departure.at;
        if self.pending.last().is_none_or(|last| now - last.departure.at >= spacing) {
            self.pending.retain(|pending| now - pending.departure.at < ANSWER_TIMEOUT);
            // If there is no room, the queue is long, and those that wait will show it.
            _ = self.pending.try_push(new);
        }
    }

    pub fn on_segment_received(&mut self, segment: &Segment, now: Instant) -> Reading {
        let (header, stamps) = (&segment.header, segment.options.timestamps);
        if header.has(SYN) && segment.options.window_shift.is_none() {
            self.shift = Some(0);
        }
        let far_stamp = stamps.map(|stamps| stamps.value);
        let silence = std::mem::replace(&mut self.far_stamp, far_stamp)
            .zip(far_stamp)
            .map(|(before, stamp)| stamp.wrapping_sub(before));
        let ack = header.acknowledgment.get();
        let newly_acknowledged = ack.wrapping_sub(std::mem::replace(&mut self.acknowledged, ack));

        let answered = self.take_answered(|answer| match answer {
            Answer::Ack(end) => header.has(ACK) && ahead(ack, end).is_some(),
            Answer::Echo(stamp) => stamps.is_some_and(|stamps| ahead(stamps.echo, stamp).is_some()),
            Answer::DataBeyond(edge) => {
                segment.data_len > 0 && ahead(edge, segment.end()).is_none()
            }
            Answer::Pong(_) => false,
        });
        let is_prompt = |pending: &Pending| match pending.answer {
            // The ACK of a lone segment may have been delayed, and one that fills a gap is late.
            Answer::Ack(_) => {
                header.has(SYN)
                    || !segment.options.has_sack() && newly_acknowledged > FULL_FRAME as u32
            }
            Answer::Echo(_) => {
                self.clock == Clock::Foreign
                    || silence.is_some_and(|ticks| ticks <= MAX_SILENCE_TICKS)
            }
            _ => true,
        };
        let needs_full_window =
            matches!(answered, Some(Pending { answer: Answer::DataBeyond(_), .. }));
        let answered = answered.filter(is_prompt).map(|pending| pending.departure);
        let far_time = far_stamp
            .filter(|_| self.clock != Clock::Foreign)
            .map(|stamp| stamp.wrapping_mul(TICK_MICROS));
        Reading {
            inbound: far_time.map(|far| now.wrapping_micros().wrapping_sub(far)),
            outbound: far_time
                .zip(answered)
                .map(|(far, sent)| far.wrapping_sub(sent.at.wrapping_micros())),
            answered,
            needs_full_window,
        }
    }

    pub fn on_pong_received(&mut self, number: u16) -> Reading {
        let position =
            self.pending.iter().position(|pending| pending.answer == Answer::Pong(number));
        let answered = position.and_then(|position| self.pending.drain(..=position).next_back());
        Reading { answered: answered.map(|pending| pending.departure), ..Reading::default() }
    }

    /// Forgets all packets up to the last whose answer has come, and returns that one.
    fn take_answered(&mut self, has_come: impl Fn(Answer) -> bool) -> Option<Pending> {
        let last = self.pending.iter().rposition(|pending| has_come(pending.answer))?;
        self.pending.drain(..=last).next_back()
    }
}
