//! One loop's part of an exit: weighted max-min sharing, which each user works out for itself
//! from the exit's sums.

use super::{Exit, Weighting, exit::Claim};
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::ethernet::FULL_FRAME,
};

/// A loop stops counting as greedy once it has used less than the first of these parts of its
/// share in [`UNDERUSED_PERIODS`] periods in a row. It is greedy again as soon as it uses more
/// than the second.
const LIMITED_BELOW: f64 = 0.93;
const GREEDY_ABOVE: f64 = 0.97;
const UNDERUSED_PERIODS: u8 = 2;
/// A period of measurement lasts this many of the loop's intervals, and at least this long.
const PERIOD_INTERVALS: u64 = 3;
const MIN_PERIOD: Duration = Duration::from_millis(100);
/// A backlog of this long at its share, plus this many frames, also shows that a loop is greedy.
const GREEDY_BACKLOG: Duration = Duration::from_millis(5);
const GREEDY_BACKLOG_FRAMES: u64 = 4;
/// A claim is withdrawn after this many intervals without traffic.
const CLAIM_INTERVALS: u64 = 2;
/// How far each update moves an exit's price towards its balance.
const PRICE_GAIN: f32 = 0.1;
const GIGABIT: f32 = 1e9;

/// What a loop has done since it last asked for its share.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// All that it has sent since it began.
    pub total_bytes: u64,
    pub backlog: u64,
    /// The part of the exit's rate that its bytes can fill.
    pub efficiency: f64,
    pub flows: u16,
    pub upstream_cost: f32,
    pub interval: Duration,
}

/// How much of its share a loop has used since `began`.
struct Period {
    began: Instant,
    used_bits: f64,
    granted_bits: f64,
}

impl Period {
    fn starting(began: Instant) -> Self {
        Self { began, used_bits: 0.0, granted_bits: 0.0 }
    }
}

pub(super) struct Share {
    pub weighting: Weighting,
    /// The exit's index, and what this loop has added to its sums.
    claim: Option<(usize, Claim)>,
    fraction: f64,
    updated: Instant,
    /// When a claim that sees no more traffic is withdrawn.
    expires: Instant,
    total_bytes: u64,
    /// In the exit's bits per second, averaged over about an interval.
    load: f64,
    period: Period,
    underused_periods: u8,
}

impl Share {
    pub fn new(weighting: Weighting) -> Self {
        Self {
            weighting,
            claim: None,
            fraction: 1.0,
            updated: Instant::START,
            expires: Instant::NEVER,
            total_bytes: 0,
            load: 0.0,
            period: Period::starting(Instant::START),
            underused_periods: UNDERUSED_PERIODS,
        }
    }

    /// The part of the exit that the loop may use, from 0 to 1.
    #[inline]
    pub fn fraction(&self) -> f64 {
        self.fraction
    }

    #[inline]
    pub fn updated(&self) -> Instant {
        self.updated
    }

    /// When [`Self::expire`] has something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.expires
    }

    /// Withdraws the claim of a loop that has fallen silent.
    #[inline]
    pub fn expire(&mut self, exits: &[Exit], now: Instant) {
        if now >= self.expires {
            self.withdraw(exits);
        }
    }

    pub fn withdraw(&mut self, exits: &[Exit]) {
        if let Some((exit, claim)) = self.claim.take() {
            exits[exit].claim(claim, Claim::default());
        }
        (self.expires, self.load, self.underused_periods) =
            (Instant::NEVER, 0.0, UNDERUSED_PERIODS);
    }

    /// Renews the claim on the exit with this `index`, and works the share out anew.
    pub fn update(&mut self, exits: &[Exit], index: usize, demand: Demand, now: Instant) {
        if self.claim.is_some_and(|(claimed, _)| claimed != index) {
            self.withdraw(exits);
        }
        let (exit, rate) = (&exits[index], exits[index].rate());
        let bytes =
            demand.total_bytes - std::mem::replace(&mut self.total_bytes, demand.total_bytes);
        if bytes > 0 || demand.backlog > 0 {
            self.expires = now + demand.interval * CLAIM_INTERVALS;
        }
        self.measure(bytes, &demand, rate.scaled(self.fraction), now);

        let price = exit.price.load();
        let weight = match self.weighting {
            Weighting::Cost => {
                Rate::from_bps((GIGABIT / (demand.upstream_cost + price)) as u64).as_bps().max(1)
            }
            weighting => weighting.in_scheduler(demand.flows).into(),
        };
        let is_greedy = self.underused_periods < UNDERUSED_PERIODS;
        let claim = match is_greedy {
            _ if self.expires == Instant::NEVER => Claim::default(),
            true => Claim { weight, greedy_weight: weight, limited_load: 0 },
            false => Claim {
                weight,
                greedy_weight: 0,
                limited_load: Rate::from_bps(self.load as u64).as_bps(),
            },
        };
        let old = self.claim.replace((index, claim)).map(|(_, old)| old).unwrap_or_default();
        let others = exit.claim(old, claim);

        // A loop gets its weight's part of the whole, or more if limited loops leave some unused.
        let among = |others: u64| weight as f64 / (weight + others) as f64;
        let left = 1.0 - others.limited_load as f64 / rate.as_bps().max(1) as f64;
        self.fraction = among(others.weight).max(left * among(others.greedy_weight));

        // Under proportional fairness, a flow's rate is the inverse of the prices on its path.
        if self.weighting == Weighting::Cost && (is_greedy || others.greedy_weight == 0) {
            let inverse_rate = GIGABIT / rate.scaled(self.fraction).as_bps().max(1) as f32;
            let balance =
                if is_greedy { (inverse_rate - demand.upstream_cost).max(0.0) } else { 0.0 };
            exit.price.store(price + PRICE_GAIN * (balance - price));
        }
    }

    /// Finds out whether the loop is greedy, from the `bytes` that it sent while it had `granted`.
    fn measure(&mut self, bytes: u64, demand: &Demand, granted: Rate, now: Instant) {
        let span = (now - std::mem::replace(&mut self.updated, now)).as_secs_f64().max(1e-6);
        let (bits, granted_bps) = (bytes as f64 * 8.0 / demand.efficiency, granted.as_bps() as f64);
        self.load += (bits / span - self.load) * (span / demand.interval.as_secs_f64()).min(1.0);

        let Period { began, used_bits: used, granted_bits: offered } = &mut self.period;
        (*used, *offered) = (*used + bits, *offered + granted_bps * span);
        if now - *began >= MIN_PERIOD.max(demand.interval * PERIOD_INTERVALS) {
            self.underused_periods = if *used < LIMITED_BELOW * *offered {
                (self.underused_periods + 1).min(UNDERUSED_PERIODS)
            } else {
                0
            };
            self.period = Period::starting(now);
        }
        if self.load >= GREEDY_ABOVE * granted_bps
            || demand.backlog
                > granted.bytes_in(GREEDY_BACKLOG) + GREEDY_BACKLOG_FRAMES * FULL_FRAME
        {
            self.underused_periods = 0;
        }
    }
}
