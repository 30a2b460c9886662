//! How a loop shares a bottleneck with traffic outside it: a ceiling that leaves the others their
//! part, and a floor that keeps the loop's own.

use super::{
    competition::{Bottleneck, Change, Competition, Load},
    congestion::{Congestion, Signals},
    hidden_link::HiddenLink,
    path::{LeastRtt, Path, Progress},
    train::Train,
};
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::lgcc::Feedback,
};

/// The floor is at most the rate of this many TCP flows, so that it yields to many other flows.
const MAX_TCP_FLOWS: f64 = 2.0;
/// A bottleneck counts as congested for this time and this many round trips after a signal.
const SIGNAL_MEMORY: Duration = Duration::from_secs(2);
const SIGNAL_MEMORY_RTTS: u64 = 8;
/// Steering takes a flow's base round trip to be the least in one to two periods of these seconds.
const STEERING_PERIOD: u64 = 2;
/// A sawtooth of TCP's seldom lasts longer than one to two periods of these seconds.
const SAWTOOTH_PERIOD: u64 = 15;

pub(super) struct CrossTraffic {
    pub congestion: Congestion,
    competition: Competition,
    /// The sender holds its data back until then, so that its own queue drains.
    drained_at: Instant,
    steering_rtt: LeastRtt<STEERING_PERIOD>,
    sawtooth_rtt: LeastRtt<SAWTOOTH_PERIOD>,
}

impl CrossTraffic {
    pub fn new() -> Self {
        Self {
            congestion: Congestion::new(),
            competition: Competition::new(),
            drained_at: Instant::START,
            steering_rtt: LeastRtt::new(),
            sawtooth_rtt: LeastRtt::new(),
        }
    }

    /// Begins a session, whose reports know nothing of an earlier train.
    pub fn restart(&mut self) {
        self.competition.train = None;
    }

    pub fn train(&self) -> Option<&Train> {
        self.competition.train.as_ref()
    }

    #[inline]
    pub fn is_train_leaving(&mut self, backlog: u64, now: Instant) -> bool {
        self.competition.train.as_mut().is_some_and(|train| train.is_leaving(backlog, now))
    }

    pub fn on_signals(&mut self, progress: &Progress, signals: Signals, path: &Path, now: Instant) {
        self.congestion.on_report(progress, signals, path, self.shared_capacity(), now);
    }

    /// Looks for other traffic on the `link`.
    pub fn on_report(
        &mut self,
        report: &Feedback,
        load: Load,
        link: &HiddenLink,
        path: &Path,
        now: Instant,
    ) {
        self.steering_rtt.record(path.latest_rtt, now);
        self.sawtooth_rtt.record(path.latest_rtt, now);

        let memory = SIGNAL_MEMORY.max(path.rtt * SIGNAL_MEMORY_RTTS);
        let is_recent = |time: Option<Instant>| time.is_some_and(|time| now - time < memory);
        let has_signalled = is_recent(self.congestion.last_cut);
        let bottleneck = Bottleneck {
            is_suspect: has_signalled || is_recent(link.estimator.last_rise()),
            has_queue: link.queueing() > link.noise(),
            rate_at_signal: if has_signalled { self.congestion.rate_at_cut } else { Rate::ZERO },
            queueing: link.queueing(),
            target: link.estimator.target(),
        };
        match self.competition.on_report(report, load, bottleneck, path, now) {
            Some(Change::Began) => {
                self.congestion.assume_window(self.competition.floor().bytes_in(path.rtt));
            }
            Some(Change::Ended) => {
                self.congestion.lift();
                // What was taken for the base delay meanwhile may hide a queue of the loop's own.
                if load.is_busy && !has_signalled {
                    self.drain(path.rtt, now);
                }
            }
            None => {}
        }
    }

    /// Holds the data back for this `time`.
    pub fn drain(&mut self, time: Duration, now: Instant) {
        self.drained_at = now + time;
    }

    pub fn drained_at(&self) -> Instant {
        self.drained_at
    }

    /// When data may leave again.
    #[inline]
    pub fn resume(&self) -> Instant {
        self.train().map_or(self.drained_at, |train| train.resume().max(self.drained_at))
    }

    /// The whole capacity of a bottleneck for which other traffic competes.
    pub fn shared_capacity(&self) -> Option<Rate> {
        self.competition.capacity()
    }

    /// The rate that the loop keeps, however long the queue is.
    pub fn floor(&self, rtt: Duration) -> Rate {
        match self.competition.floor() {
            Rate::ZERO => Rate::ZERO,
            floor => floor.min(self.congestion.tcp_rate(rtt).scaled(MAX_TCP_FLOWS)),
        }
    }

    /// By how much `rtt` exceeds what steering takes for the base round trip.
    pub fn unseen_queueing(&self, rtt: Duration) -> Duration {
        rtt - self.steering_rtt.get()
    }

    /// How much of a link's `base_rtt` is in truth the queue of competing traffic.
    pub fn standing_queue(&self, base_rtt: Duration) -> Duration {
        self.shared_capacity().map_or(Duration::ZERO, |_| base_rtt - self.sawtooth_rtt.get())
    }
}
