//! A loop's answer to marks, and to losses from a queue: a window that yields as TCP does, and the
//! rate that a TCP flow would get from the same signals.

use super::{
    competition::{ALONE_ABOVE, FLOOR},
    congestion_window::CongestionWindow,
    path::{Path, Progress},
};
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::ethernet::FULL_FRAME,
};

/// The part of the window that a classic cut keeps beside other traffic (RFC 9438), and alone,
/// where a deeper cut would only idle the link (RFC 8511).
const BETA: f64 = 0.7;
const BETA_ALONE: f64 = 0.85;
/// The frames per round trip with which [`BETA`] gives Reno's rate (RFC 9438, section 4.3).
const CLASSIC_INCREASE: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// Under L4S a shorter round trip than this gives no higher rate (RFC 9331, section 4.3).
const VIRTUAL_RTT: Duration = Duration::from_millis(25);
/// L4S marks from a queue of about 1 ms, and classic queues from 5 ms or more. So marks are classic
/// above this time plus a frame's. That is unless they are this many in a report and half of its
/// packets: no classic queue marks so densely.
const CLASSIC_QUEUE: Duration = Duration::from_millis(3);
const DENSE_MARKS: u32 = 3;
/// A cut starts from at most this part of a bottleneck that other traffic competes for.
const LARGEST_SHARE: f64 = 0.5;
/// The weight of the newest signal in the averages.
const WEIGHT: f64 = 0.25;
/// The weight of a round trip in the mark fraction, g in RFC 8257.
const MARK_WEIGHT: f64 = 1.0 / 16.0;
/// A window that is less than this many times what is in flight counts as used.
const USED_WITHIN: f64 = 1.1;

/// What a report says of congestion.
#[derive(Clone, Copy)]
pub(super) struct Signals {
    pub is_marked: bool,
    /// Whether a queue has lost messages.
    pub has_overflowed: bool,
    pub queueing: Duration,
}

pub(super) struct Congestion {
    window: Option<CongestionWindow>,
    /// When the window was last cut, and the loop's rate then.
    pub last_cut: Option<Instant>,
    pub rate_at_cut: Rate,
    /// Whether marks have had a part in the window.
    is_marked: bool,
    /// From 0 to 1, how much the recent signals look like those of a classic queue.
    classic_score: f64,
    /// The average fraction of marked packets, DCTCP's alpha.
    mark_fraction: f64,
    /// The packets since the last cut, and their average between two cuts (RFC 5348, section 5.4).
    open_interval: f64,
    mean_interval: f64,
}

impl Congestion {
    pub fn new() -> Self {
        Self {
            window: None,
            last_cut: None,
            rate_at_cut: Rate::ZERO,
            is_marked: false,
            classic_score: 0.5,
            mark_fraction: 0.0,
            open_interval: 0.0,
            mean_interval: 0.0,
        }
    }

    fn is_classic(&self) -> bool {
        self.classic_score >= 0.5
    }

    /// Takes a report. `shared` is the bottleneck's capacity, if other traffic competes for it.
    pub fn on_report(
        &mut self,
        progress: &Progress,
        signals: Signals,
        path: &Path,
        shared: Option<Rate>,
        now: Instant,
    ) {
        self.open_interval += f64::from(progress.packets);
        let marked = if signals.is_marked { progress.marked.min(progress.packets) } else { 0 };
        let round_trips = (progress.elapsed.as_secs_f64() / path.rtt.as_secs_f64()).min(1.0);
        let fraction = f64::from(marked) / f64::from(progress.packets.max(1));
        self.mark_fraction += MARK_WEIGHT * round_trips * (fraction - self.mark_fraction);
        if signals.is_marked || signals.has_overflowed {
            let frame_time = shared.unwrap_or(path.delivered).time_for(FULL_FRAME);
            let is_dense = progress.marked >= DENSE_MARKS.max(progress.packets / 2);
            let looks_classic =
                !signals.is_marked || !is_dense && signals.queueing > CLASSIC_QUEUE + frame_time;
            self.classic_score += WEIGHT * (f64::from(looks_classic) - self.classic_score);
            self.is_marked |= signals.is_marked;
            if self.last_cut.is_none_or(|last| now - last > path.rtt) {
                self.cut(signals.has_overflowed, path, shared, now);
            }
        }
        let increase = match self.is_classic() {
            true => CLASSIC_INCREASE,
            false => (path.rtt.as_secs_f64() / VIRTUAL_RTT.as_secs_f64()).min(1.0).powi(2),
        };
        self.window.iter_mut().for_each(|window| window.grow(increase, path.rtt, now));
        if self.window.as_ref().is_some_and(|window| window.is_outdated(now)) {
            self.lift();
        }
    }

    /// Removes the window, until the next signal.
    pub fn lift(&mut self) {
        (self.window, self.is_marked) = (None, false);
    }

    fn cut(&mut self, is_loss: bool, path: &Path, shared: Option<Rate>, now: Instant) {
        let used = path.delivered.bytes_in(path.rtt);
        let window = self.window.as_ref().map(CongestionWindow::bytes);
        let window = window.filter(|&bytes| (bytes as f64) < used as f64 * USED_WITHIN);
        let shared = shared.filter(|capacity| path.delivered <= capacity.scaled(ALONE_ABOVE));
        let beta = if shared.is_some() { BETA } else { BETA_ALONE };
        let scalable = (1.0 - self.mark_fraction / 2.0).max(BETA);
        let kept = if is_loss || self.is_classic() { beta } else { scalable };
        // TCP's rules even out two windows too slowly on a long, fast path.
        let part = |part| shared.map(|capacity| capacity.scaled(part).bytes_in(path.rtt));
        let bytes = window.unwrap_or(used);
        let bytes = bytes.clamp(part(FLOOR).unwrap_or(0), part(LARGEST_SHARE).unwrap_or(u64::MAX));
        self.rate_at_cut = path.delivered;
        self.window = Some(CongestionWindow::cut(bytes, kept, now));
        self.mean_interval +=
            WEIGHT * (std::mem::take(&mut self.open_interval) - self.mean_interval);
        self.last_cut = Some(now);
    }

    /// Takes back the cuts for loss, since the path loses messages without a queue too.
    pub fn undo(&mut self) {
        if !self.is_marked {
            (self.window, self.last_cut) = (None, None);
        }
    }

    pub fn is_limiting(&self) -> bool {
        self.window.is_some()
    }

    /// The rate that the window allows.
    pub fn ceiling(&self, rtt: Duration) -> Rate {
        self.window.as_ref().map_or(Rate::MAX, |window| Rate::of(window.bytes(), rtt))
    }

    /// Forgets the signals so far, and assumes that they would leave TCP a window of `bytes`.
    pub fn assume_window(&mut self, bytes: u64) {
        self.mean_interval = (bytes as f64 / FULL_FRAME as f64).powi(2);
    }

    /// The rate of a TCP flow that gets the loop's signals.
    pub fn tcp_rate(&self, rtt: Duration) -> Rate {
        let interval = self.mean_interval.max(self.open_interval);
        let frames = if self.is_classic() {
            // The mean windows of Reno and of CUBIC (RFC 9438, section 5.1).
            (1.5 * interval).sqrt().max(1.054 * (rtt.as_secs_f64() * interval).powf(0.75))
        } else {
            2.0 / self.mark_fraction
        };
        Rate::of((frames * FULL_FRAME as f64).min(u32::MAX.into()) as u64, rtt)
    }
}
