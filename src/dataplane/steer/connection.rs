//! One direction of a TCP connection: a sender whose data leave through the pipeline, and the
//! receiver whose ACKs come back.
//!
//! The window that the sender is shown is never above the receiver's, its right edge never
//! moves back (RFC 9293, section 3.8.6), and it is never closed by the router.

mod control;

use std::slice;

use prefetch_index::prefetch_index;

pub(super) use self::control::End;
use self::control::LateSyn;
use super::partial_rtt::{PartialRtt, RttFilter};
use crate::{
    base::units::{Duration, Instant, Rate},
    dataplane::auto::BULK_FRAME,
    wire::{
        ahead,
        tcp::{ACK, SYN, Segment},
    },
};

/// The segment size of a host that announces none (RFC 9293, section 3.7.1).
const DEFAULT_MSS: u16 = 536;
const BYTES_PER_NANO_AT_ONE_BPS: f32 = 1.0 / 8e9;
/// A host may answer 2 ms late. On a short path that would leave the link idle for over 1/16 of
/// the time, so the window gets extra slack there.
const HOST_LATENESS: Duration = Duration::from_millis(2);
const MAX_IDLE_DIVISOR: u64 = 16;
/// A flow whose packets wait longer than intended has its window multiplied by a correction of at
/// least this. In each round trip with a short wait, the correction grows back by the second.
const MIN_CORRECTION: f32 = 0.25;
const CORRECTION_RECOVERY: f32 = 0.03;

/// On a path whose delay varies, the window covers this many times the jitter beyond the minimum
/// round trip. Three would be the whole range of a delay that varies evenly, and slots need more.
const SLACK_PER_JITTER: u64 = 4;
/// Hosts and a loop's pacing cause this much jitter on a clean path, and the target covers it.
const CLEAN_PATH_JITTER: Duration = Duration::from_micros(600);
const MAX_JITTER_SLACK: Duration = Duration::from_millis(50);

/// Only every so many ticks of the receiver's timestamps are timed. A measurement that began as
/// soon as the last had ended would always meet the same point of a radio's slots, and see no jitter.
const TIMED_STAMP_STEP: u32 = 7;

/// A sender without bulk data for this long starts again from its initial window (RFC 5681,
/// section 4.1, with RFC 6298's least timeout). Its receive window was then set without load.
const RESTART_AFTER: Duration = Duration::from_secs(1);
/// Data that such an early window let in go to the marker if they wait longer than this, which is a
/// long round trip. A lone flow's rarely do, and those of many flows would wait for seconds.
const EARLY_DATA_WAIT: Duration = Duration::from_millis(100);

/// What keeps a segment's flow from building a queue.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Restraint {
    Marker,
    Window,
    /// A window that has turned out far too large, and cannot be taken back. The marker must help.
    Both,
}

/// What decides a flow's window.
pub(super) struct Limit {
    pub capacity: Rate,
    /// The part of it that a flow gets which has no bulk data on the way yet.
    pub first_share: f32,
    /// The queue that the flow keeps in the router.
    pub target: Duration,
    /// Where the queue is in a hidden link, what that link needs beyond the base round trip.
    pub link_slack: Option<Duration>,
    pub filter: RttFilter,
    /// Where a loop repairs loss often, the round trip to the receiver counts as at least this.
    /// Under constant loss, the measured one already includes the wait for repairs.
    pub repair_rtt: Duration,
}

/// What one end said in its SYN.
#[derive(Clone, Copy)]
struct SynOptions {
    shift: Option<u8>,
    window: u16,
    mss: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The receiver's SYN is being timed, or has yet to come.
    Opening,
    /// That SYN came twice, so it is not known which copy an answer is for.
    Repeated,
    /// The receiver has answered data after both SYNs. Its window is in units of 2^shift.
    Established { shift: u8 },
}

#[repr(C)]
pub(super) struct Connection {
    pub last_seen: Instant,
    /// The sequence number of the first SYN.
    pub opened_with: u32,
    phase: Phase,
    sender: Option<SynOptions>,
    receiver: Option<SynOptions>,

    /// The sequence numbers up to which data are acknowledged, sent, and allowed by the windows
    /// that the sender has been shown.
    acked: u32,
    sent: u32,
    right_edge: u32,
    /// The largest window that the receiver has offered, and the end of the last segment that was
    /// too far away for that.
    largest_offer: u32,
    stray_end: Option<u32>,
    /// The receiver's own next sequence number.
    receiver_sent: u32,
    /// The largest segment that the SYNs allow, and the largest that has been seen.
    mss: u32,
    segment_len: u32,
    /// The bytes of a frame that are not data.
    framing: u32,

    to_sender: PartialRtt,
    /// When the sender was last heard.
    last_arrival: Instant,
    to_receiver: PartialRtt,
    /// The receiver's newest timestamp.
    timestamp: Option<u32>,

    /// The flow's part of the capacity, when its last segment left.
    share: f32,
    /// Until when the sender counts as sending bulk data, and the right edge of its early window.
    busy_until: Instant,
    early_edge: Option<u32>,
    late_syn: Option<LateSyn>,

    /// Corrects the window where the flow's real share is below the estimate.
    correction: f32,
    round: WindowRound,
    /// The last window was meant to cause a wait of so many nanoseconds, and of so many bytes at that rate.
    intended_slack: f32,
    intended_bytes: f32,
    bytes_per_nano: f32,
}

/// What was seen while one window's worth of data left, up to the sequence number `end`.
#[derive(Clone, Copy)]
struct WindowRound {
    end: u32,
    shortest_wait: Duration,
    /// Whether the window was still on its way down, which explains any wait.
    was_shrinking: bool,
}

impl Connection {
    pub fn new(opened_with: u32, now: Instant) -> Self {
        Self {
            opened_with,
            last_seen: now,
            phase: Phase::Opening,
            sender: None,
            receiver: None,
            acked: 0,
            sent: 0,
            right_edge: 0,
            largest_offer: u16::MAX.into(),
            stray_end: None,
            receiver_sent: 0,
            mss: 0,
            segment_len: 0,
            framing: 0,
            to_sender: PartialRtt::default(),
            last_arrival: now,
            to_receiver: PartialRtt::default(),
            timestamp: None,
            share: 1.0,
            busy_until: Instant::START,
            early_edge: None,
            late_syn: None,
            correction: 1.0,
            round: WindowRound { end: 0, shortest_wait: Duration::MAX, was_shrinking: true },
            intended_slack: 0.0,
            intended_bytes: 0.0,
            bytes_per_nano: 1.0,
        }
    }

    /// Hints that it will be used soon. These fields are spread over its cache lines.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_index(slice::from_ref(&self.last_seen), 0);
        prefetch_index(slice::from_ref(&self.to_sender), 0);
        prefetch_index(slice::from_ref(&self.to_receiver), 0);
        prefetch_index(slice::from_ref(&self.share), 0);
        prefetch_index(slice::from_ref(&self.bytes_per_nano), 0);
    }

    pub fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Established { .. })
            || self.segment_len > 0 && self.to_receiver.get().is_some()
    }

    #[inline]
    fn base_rtt(&self) -> Option<Duration> {
        Some(self.to_sender.get()? + self.to_receiver.get()?)
    }

    /// The part of the capacity that its last packet was due.
    #[inline]
    pub fn share(&self) -> f32 {
        self.share
    }

    #[inline]
    pub fn take_sender_sample(&mut self) -> Option<Duration> {
        self.to_sender.take_sample()
    }

    #[inline]
    pub fn take_receiver_sample(&mut self) -> Option<Duration> {
        self.to_receiver.take_sample()
    }

    /// The window of the receiver's first SYN, as it was passed on.
    pub fn syn_window(&self) -> Option<u16> {
        Some(self.receiver?.window)
    }

    /// Lets the next measurements replace the round trips that are older than `time`.
    #[inline]
    pub fn forget_before(&mut self, time: Instant) {
        if time != Instant::START {
            self.to_sender.forget_before(time);
            self.to_receiver.forget_before(time);
        }
    }

    /// Notes a segment of the sender's, which waited from `arrived` until `now`, and the flow's
    /// present `share` of the capacity.
    #[inline]
    pub fn on_data(
        &mut self,
        segment: &Segment,
        frame_len: usize,
        arrived: Instant,
        share: f32,
        filter: RttFilter,
        now: Instant,
    ) -> Restraint {
        let (header, end) = (&segment.header, segment.end());
        if header.has(SYN) && self.sender.is_none() {
            self.sender = Some(SynOptions::of(segment));
            [self.acked, self.sent, self.round.end] = [header.sequence.get(); 3];
        }
        if self.sender.is_some() && !self.is_near(header.sequence.get(), self.sent) {
            self.stray_end = Some(end);
            return Restraint::Marker;
        }
        self.finish_timing_sender(segment, arrived, filter);
        if self.sender.is_none() {
            return Restraint::Marker;
        }
        let is_new = ahead(self.sent, end).is_none();
        if is_new {
            self.sent = end;
            self.to_receiver.start(end, now);
        } else if end != header.sequence.get() {
            // An ACK would not tell which copy it answers (Karn's rule).
            self.to_receiver.cancel();
        }
        if segment.data_len as u32 > self.segment_len {
            (self.segment_len, self.framing) =
                (segment.data_len as u32, (frame_len - segment.data_len) as u32);
        }

        let (Phase::Established { shift }, Some(rtt)) = (self.phase, self.base_rtt()) else {
            return Restraint::Marker;
        };
        self.share = share;
        let is_overdue = frame_len >= BULK_FRAME && self.is_overdue(end, arrived, now);
        self.round.shortest_wait = self.round.shortest_wait.min(now - arrived);
        if ahead(self.round.end, end).is_none() {
            self.end_round(rtt);
        }
        // A window that is coarser than a segment cannot follow the ACKs down without its edge
        // moving back. And no window limits ACKs or repeated data.
        let is_new_data = is_new && segment.data_len > 0 && ahead(self.right_edge, end).is_some();
        match is_new_data && 1 << shift <= self.segment_len && self.correction > MIN_CORRECTION {
            false => Restraint::Marker,
            true if is_overdue => Restraint::Both,
            true => Restraint::Window,
        }
    }

    /// Notes bulk data up to `end`. Returns whether they are of an early window, and waited too long.
    /// The next window then counts as early too, since the shares have not settled.
    #[inline]
    fn is_overdue(&mut self, end: u32, arrived: Instant, now: Instant) -> bool {
        let begins = arrived >= std::mem::replace(&mut self.busy_until, arrived + RESTART_AFTER);
        let is_overdue = (begins || self.early_edge.is_some()) && now - arrived > EARLY_DATA_WAIT;
        self.early_edge = match begins || is_overdue {
            true => Some(self.right_edge),
            false => self.early_edge.filter(|&edge| ahead(edge, end).is_some()),
        };
        is_overdue
    }

    /// Ends the timing of the receiver's SYN or timestamp, if `segment` answers it.
    #[inline]
    fn finish_timing_sender(&mut self, segment: &Segment, arrived: Instant, filter: RttFilter) {
        // A sender that was silent for long had nothing to send, and its echo is late for that reason.
        let silence = arrived - std::mem::replace(&mut self.last_arrival, arrived);
        if self.base_rtt().is_some_and(|rtt| silence > rtt * 2) {
            self.to_sender.cancel();
        }
        let Some(awaited) = self.to_sender.awaited().filter(|_| segment.header.has(ACK)) else {
            return;
        };
        let is_answer = match segment.options.timestamps {
            // A later echo counts too. The timed ACK was then thinned or lost, and the time until
            // the next is what the window must cover.
            Some(stamps) => ahead(stamps.echo, awaited).is_some(),
            // Without timestamps, only the answer to the SYN can be recognised.
            None => self.segment_len == 0 || self.to_sender.get().is_none(),
        };
        if is_answer {
            self.to_sender.finish(arrived, filter);
        }
    }

    fn end_round(&mut self, rtt: Duration) {
        let WindowRound { shortest_wait, was_shrinking, .. } = self.round;
        let intended = self.intended_slack + self.intended_bytes / self.bytes_per_nano;
        let intended_wait = Duration::from_nanos(intended as u64);
        if !was_shrinking && shortest_wait > intended_wait {
            let excess = shortest_wait - intended_wait;
            self.correction *= (rtt.as_secs_f64() / (rtt + excess).as_secs_f64()) as f32;
        } else if shortest_wait < intended_wait / 2 {
            self.correction += CORRECTION_RECOVERY;
        }
        self.correction = self.correction.clamp(MIN_CORRECTION, 1.0);
        self.round = WindowRound {
            end: self.right_edge,
            shortest_wait: Duration::MAX,
            was_shrinking: false,
        };
    }

    /// Notes a segment of the receiver's, and returns a lower window field for it if one is due.
    /// Its SACK blocks reach `sacked` bytes beyond its ACK.
    #[inline]
    pub fn on_ack(
        &mut self,
        segment: &Segment,
        sacked: u32,
        limit: &Limit,
        now: Instant,
    ) -> Option<u16> {
        let (header, ack) = (&segment.header, segment.header.acknowledgment.get());
        if !header.has(ACK) || self.sender.is_none() {
            if header.has(SYN) {
                self.start_timing_sender(segment, limit, now);
                self.receiver_sent = segment.end();
            }
            return None;
        }
        if ahead(self.sent, ack).is_none() {
            self.sent = self.sent_unseen(ack)?;
        } else if !self.is_near(ack, self.sent) {
            return None;
        }
        self.start_timing_sender(segment, limit, now);
        self.receiver_sent = segment.end();
        if self.to_receiver.awaited().is_some_and(|end| ahead(ack, end).is_some()) {
            self.to_receiver.finish(now, limit.filter);
        }
        // With Fast Open, a SYN's window starts after the data that it acknowledges (RFC 7413).
        if header.has(SYN) && ahead(self.acked, ack).is_none() {
            self.acked = ack.wrapping_sub(1);
        }
        // The window of a SYN is not scaled, and passes as it is.
        let shift = self.establish(header.has(SYN))?;
        self.largest_offer = self.largest_offer.max(u32::from(header.window.get()) << shift);
        let acks_new_data = ahead(self.acked, ack).is_none();
        if acks_new_data {
            self.acked = ack;
        }

        let promised = u64::from(ahead(self.right_edge, ack).unwrap_or(0));
        let min_window = 2 * u64::from(self.segment_len.max(self.mss));
        // Data up to the highest SACK block have left the path, so the window starts there. Without
        // SACK, a duplicate ACK counts as one only if its window is unchanged (RFC 5681, section 2).
        let sacked = sacked.min(ahead(self.sent, ack).unwrap_or(0));
        let wanted = if acks_new_data || sacked > 0 || promised < min_window {
            let share = if now < self.busy_until { self.share } else { limit.first_share };
            self.window_for(limit, share, min_window) + u64::from(sacked)
        } else {
            promised
        };
        // The edge cannot move back, so a window comes down only as data are acknowledged. An
        // excess of up to 1/16 and a segment is taken for rounding.
        self.round.was_shrinking |= promised > wanted.saturating_add(wanted / 16 + min_window / 2);
        let field = ((wanted.max(promised) + (1 << shift) - 1) >> shift)
            .min(header.window.get().into()) as u16;
        if ack == self.acked {
            self.right_edge = ack.wrapping_add(u32::from(field) << shift);
        }
        (field < header.window.get()).then_some(field)
    }

    /// How far the sender has come, if it is credible that the receiver has data up to `ack` which
    /// passed unseen: as fragments, or by another path for so long that the next seemed strays.
    #[cold]
    fn sent_unseen(&self, ack: u32) -> Option<u32> {
        let Phase::Established { .. } = self.phase else { return None };
        let answers_stray = self.stray_end.is_some_and(|end| self.is_near(ack, end));
        (ahead(self.right_edge, ack).is_some() || answers_stray).then_some(ack)
    }

    /// Whether two sequence numbers are close enough to be in use at once (RFC 5961, section 5.2).
    /// The margin of a second window is for probes and Fast Open's data.
    #[inline]
    fn is_near(&self, a: u32, b: u32) -> bool {
        (a.wrapping_sub(b) as i32).unsigned_abs() / 2 <= self.largest_offer
    }

    /// Starts timing the way to the sender, by the receiver's SYN or by a new timestamp.
    #[inline]
    fn start_timing_sender(&mut self, segment: &Segment, limit: &Limit, now: Instant) {
        let stamp = segment.options.timestamps.map(|stamps| stamps.value);
        if segment.header.has(SYN) {
            if self.receiver.is_none() {
                self.receiver = Some(SynOptions::of(segment));
                self.to_sender.start(stamp.unwrap_or(0), now);
            } else if self.phase == Phase::Opening {
                self.phase = Phase::Repeated;
                self.to_sender.cancel();
            }
        } else if let (Some(stamp), Some(newest)) = (stamp, self.timestamp) {
            if ahead(newest, stamp).is_some() {
                return;
            }
            let measures_jitter = limit.link_slack.is_none() && self.to_sender.get().is_some();
            if !measures_jitter || stamp.is_multiple_of(TIMED_STAMP_STEP) {
                self.to_sender.start(stamp, now);
            }
        }
        self.timestamp = stamp.or(self.timestamp);
    }

    /// The receiver's window shift, once the handshake is over.
    #[inline]
    fn establish(&mut self, is_syn: bool) -> Option<u8> {
        match self.phase {
            _ if is_syn => None,
            Phase::Established { shift } => Some(shift),
            _ => {
                let (sender, receiver) = (self.sender?, self.receiver?);
                // Scaling is on only if both ends offered it.
                let shift = sender.shift.and(receiver.shift).unwrap_or(0);
                self.right_edge = self.acked.wrapping_add(1 + u32::from(receiver.window));
                self.mss = sender.mss.min(receiver.mss).max(DEFAULT_MSS).into();
                self.phase = Phase::Established { shift };
                Some(shift)
            }
        }
    }

    /// The window that keeps `share` busy with a queueing delay of `target`, plus one segment
    /// whose ACK the receiver may be delaying. It is at least `min_window`, which is two segments.
    #[inline]
    fn window_for(&mut self, limit: &Limit, share: f32, min_window: u64) -> u64 {
        let (Some(rtt), Some(capacity)) = (self.base_rtt(), limit.capacity.limit()) else {
            return u64::MAX >> 1;
        };
        let segment = self.segment_len.max(self.mss) as f32;
        let data = share * self.correction * segment / (segment + self.framing as f32);
        let of_link = capacity.as_bps() as i64 as f32 * BYTES_PER_NANO_AT_ONE_BPS;
        let bytes_per_nano = (of_link * data).max(f32::MIN_POSITIVE);
        let slack = limit.link_slack.unwrap_or_else(|| {
            let mut slack = HOST_LATENESS - rtt / MAX_IDLE_DIVISOR;
            let jitter = self.to_sender.jitter() + self.to_receiver.jitter();
            // On a clean path, the window then need not wait for a division.
            if jitter > CLEAN_PATH_JITTER {
                // A delayed ACK varies by one segment's time, which the window covers anyway.
                let segment_time = Duration::from_nanos((segment / bytes_per_nano) as u64);
                slack = slack.max(jitter_slack(jitter - segment_time));
            }
            limit.target + slack
        });
        let slack = slack + (limit.repair_rtt - self.to_receiver.get().unwrap_or(Duration::MAX));
        self.intended_slack = slack.as_nanos() as i64 as f32;
        (self.intended_bytes, self.bytes_per_nano) = (min_window as u32 as f32, bytes_per_nano);
        let bytes = bytes_per_nano * (rtt + slack).as_nanos() as i64 as f32;
        (u64::from(bytes as u32) + min_window / 2).max(min_window)
    }
}

/// The time that a window must cover for `jitter`. It rises from nothing at [`CLEAN_PATH_JITTER`]
/// to its full multiple at twice that.
#[inline]
fn jitter_slack(jitter: Duration) -> Duration {
    let counted = jitter.min((jitter - CLEAN_PATH_JITTER) * 2);
    (counted * SLACK_PER_JITTER).min(MAX_JITTER_SLACK)
}

impl SynOptions {
    fn of(syn: &Segment) -> Self {
        Self {
            shift: syn.options.window_shift,
            window: syn.header.window.get(),
            mss: syn.options.mss().unwrap_or(DEFAULT_MSS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_jitter_beyond_that_of_a_clean_path_lengthens_the_queue() {
        let slack = [0, 600, 900, 1200, 3000, 60_000]
            .map(|micros| jitter_slack(Duration::from_micros(micros)).as_micros());
        assert_eq!(slack, [0, 0, 2400, 4800, 12_000, 50_000]);
    }
}
