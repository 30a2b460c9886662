//! Both directions of the hidden link behind one port, estimated from the traffic that passes.

use super::{
    BULK_FRAME, Estimator, Guidance, Sample,
    hold_back::{HoldBack, with_bounded_tolerance},
    timing::{Clock, Departure, FlowTiming, Reading},
};
use crate::{
    base::{
        stats::EstimateStats,
        units::{Duration, Instant, Rate},
    },
    wire::{ethernet::FULL_FRAME, flow::Hasher, icmp::Echo, ip::Packet, tcp::Segment},
};

/// The most flows that are timed. Any one flow shows the link's queue, so a flow that finds its
/// entry taken is simply left out.
const FLOWS: usize = 256;
/// A flow that has been silent for the first of these times gives its entry up to another. After
/// the second, its path is measured anew in any case.
const YIELD_AFTER: Duration = Duration::from_millis(200);
const EXPIRE_AFTER: Duration = Duration::from_secs(10);
/// The estimators get about this many samples in a round trip, and at most one in this time.
const SAMPLES_PER_RTT: u64 = 6;
const MIN_SAMPLE_GAP: Duration = Duration::from_millis(4);
/// A direction is not limited while its queue has not been seen for this many round trips, and at
/// least this long.
const BLIND_RTTS: u64 = 4;
const MIN_BLIND_TIME: Duration = Duration::from_secs(2);
/// Pings count only if TCP has not been timed for this long, since some carriers let them pass
/// the queue.
const TCP_PRECEDENCE: Duration = Duration::from_millis(300);
/// The link's base round trip is a moving average over about this many of the flows' readings.
const BASE_RTT_READINGS: f64 = 8.0;
/// The count of a direction's bulk traffic fades over about this many samples.
const BULK_SAMPLES: u64 = 32;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    /// What leaves by the port.
    Outbound,
    Inbound,
}

pub(crate) struct Monitor {
    hasher: Hasher,
    flows: Box<[Entry]>,
    outbound: Way,
    inbound: Way,
    /// The bytes that have left, and how many of them are known to have crossed the link.
    sent: u64,
    crossed: u64,
    hold_back: HoldBack,
    /// The round trip without queueing of the flows that are being timed, in seconds.
    base_rtt: Option<f64>,
    tcp_timed: Option<Instant>,
    /// The recent bytes of TCP that arrived. They fade as the bulk bytes do.
    inbound_tcp_bytes: u64,
    sample_gap: Duration,
    next_sample: Instant,
    /// Counts the samples that the estimators have been given.
    round: u32,
}

#[derive(Clone, Default)]
struct Entry {
    key: u64,
    last_seen: Option<Instant>,
    /// The last round in which its inbound delay was read.
    round: u32,
    timing: FlowTiming,
}

/// One direction.
struct Way {
    estimator: Estimator,
    /// The least queueing that any flow has shown since the last sample. All flows share the
    /// link's queue, so whatever one has beyond that is elsewhere on its path.
    least_queueing: Option<Duration>,
    latest_queueing: Duration,
    /// The recent bytes in frames that are longer than ACKs.
    bulk_bytes: u64,
}

impl Way {
    fn new(jitter: Option<Duration>) -> Self {
        Self {
            estimator: Estimator::new(jitter),
            least_queueing: None,
            latest_queueing: Duration::ZERO,
            bulk_bytes: 0,
        }
    }

    fn count(&mut self, frame: &[u8]) {
        self.bulk_bytes += if frame.len() >= BULK_FRAME { frame.len() as u64 } else { 0 };
    }

    fn note(&mut self, queueing: Duration) {
        self.least_queueing =
            Some(self.least_queueing.map_or(queueing, |least| least.min(queueing)));
    }

    fn is_blind(&self, now: Instant) -> bool {
        let limit = (self.estimator.base_rtt() * BLIND_RTTS).max(MIN_BLIND_TIME);
        self.estimator.updated().is_none_or(|updated| now - updated > limit)
    }

    /// The queueing that a new flow is taken to meet.
    fn assumed_queueing(&self, now: Instant) -> Duration {
        let is_fresh =
            self.estimator.updated().is_some_and(|at| now - at < self.estimator.base_rtt());
        if is_fresh { self.latest_queueing } else { Duration::ZERO }
    }
}

impl Monitor {
    pub fn new(hasher: Hasher, jitter: Option<Duration>) -> Self {
        Self {
            hasher,
            flows: vec![Entry::default(); FLOWS].into(),
            outbound: Way::new(jitter),
            inbound: Way::new(jitter),
            sent: 0,
            crossed: 0,
            hold_back: HoldBack::default(),
            base_rtt: None,
            tcp_timed: None,
            inbound_tcp_bytes: 0,
            sample_gap: MIN_SAMPLE_GAP,
            next_sample: Instant::START,
            round: 1,
        }
    }

    fn way(&self, direction: Direction) -> &Way {
        match direction {
            Direction::Outbound => &self.outbound,
            Direction::Inbound => &self.inbound,
        }
    }

    pub fn guidance(&self, direction: Direction) -> Guidance {
        match direction {
            Direction::Outbound => self.outbound.estimator.guidance(),
            Direction::Inbound => with_bounded_tolerance(self.inbound.estimator.guidance()),
        }
    }

    /// The rate for traffic that no window limits; none while the queue cannot be seen.
    pub fn shaping_rate(&self, direction: Direction, now: Instant) -> Rate {
        let way = self.way(direction);
        match direction {
            _ if way.is_blind(now) => Rate::MAX,
            Direction::Outbound => way.estimator.shaping_rate(),
            Direction::Inbound => {
                self.hold_back.rate(&way.estimator.guidance(), way.estimator.delivered())
            }
        }
    }

    /// The rate for a shaper whose senders are steered to that rate, so that nothing needs to be
    /// held back; none while the queue cannot be seen.
    pub fn steered_rate(&self, direction: Direction, now: Instant) -> Rate {
        let way = self.way(direction);
        if way.is_blind(now) { Rate::MAX } else { way.estimator.shaping_rate() }
    }

    /// Changes whenever the estimates have.
    pub fn round(&self) -> u32 {
        self.round
    }

    /// Whether TCP is showing the link's queues, so that pings would add nothing.
    pub fn is_timing_tcp(&self, now: Instant) -> bool {
        self.tcp_timed
            .is_some_and(|at| now - at < TCP_PRECEDENCE + self.inbound.estimator.base_rtt())
    }

    pub fn stats(&self, direction: Direction) -> EstimateStats {
        self.way(direction).estimator.stats()
    }

    /// The index of the entry of the flow with this `key`, unless another flow has it.
    fn claim(&mut self, key: u64, now: Instant) -> Option<usize> {
        let index = key as usize % FLOWS;
        let entry = &mut self.flows[index];
        let timeout = if entry.key == key { EXPIRE_AFTER } else { YIELD_AFTER };
        if entry.last_seen.is_none_or(|seen| now - seen > timeout) {
            *entry = Entry { key, ..Entry::default() };
        }
        (entry.key == key).then(|| {
            entry.last_seen = Some(now);
            index
        })
    }

    /// Sees a frame leave for the link.
    pub fn on_sent(&mut self, frame: &[u8], now: Instant) {
        self.sent += frame.len() as u64;
        self.outbound.count(frame);
        if self.outbound.is_blind(now) {
            self.outbound.estimator.on_delivery(frame.len() as u64, now);
            self.crossed = self.sent;
        }
        let departure =
            Departure { at: now, offset: self.sent, released: self.hold_back.released() };
        let spacing = self.sample_gap;
        if let Some((segment, key)) = Segment::of_frame(frame, |flow| self.hasher.flow(flow)) {
            if let Some(index) = self.claim(key, now) {
                self.flows[index].timing.on_segment_sent(&segment, departure, spacing);
            }
        } else if let Some(packet) = Packet::of_frame(frame)
            && let Some(Echo { identifier, number }) = Echo::request(&packet)
            && let Some(index) = self
                .claim(self.hasher.address(packet.ip_fields.destination, identifier.into()), now)
        {
            self.flows[index].timing.on_ping_sent(number, departure, spacing);
        }
    }

    /// Notes that the router has passed on `bytes` of what has arrived.
    pub fn on_released(&mut self, bytes: u64) {
        self.hold_back.on_released(bytes);
    }

    /// Sees a frame arrive from the link.
    pub fn on_received(&mut self, frame: &[u8], now: Instant) {
        self.inbound.estimator.on_delivery(frame.len() as u64, now);
        self.inbound.count(frame);
        self.hold_back.on_arrived(frame.len() as u64);
        if let Some((segment, key)) =
            Segment::of_frame(frame, |flow| self.hasher.flow(&flow.reversed()))
        {
            self.inbound_tcp_bytes += frame.len() as u64;
            if let Some(index) = self.claim(key, now) {
                let reading = self.flows[index].timing.on_segment_received(&segment, now);
                // Steering makes the window the limit, unless other traffic sets the estimate.
                if reading.needs_full_window && 2 * self.inbound_tcp_bytes < self.inbound.bulk_bytes
                {
                    return;
                }
                // A flow that idles along says little, and must not keep pings from counting.
                if reading.answered.is_some()
                    && (segment.data_len as u64 > FULL_FRAME / 2 || segment.data_len == 0)
                {
                    self.tcp_timed = Some(now);
                }
                self.take(index, &reading, now);
            }
        } else if let Some(packet) = Packet::of_frame(frame)
            && let Some(Echo { identifier, number }) = Echo::reply(&packet)
            && let Some(index) =
                self.claim(self.hasher.address(packet.ip_fields.source, identifier.into()), now)
        {
            let reading = self.flows[index].timing.on_pong_received(number);
            if !self.is_timing_tcp(now) {
                self.take(index, &reading, now);
            }
        }
        if now >= self.next_sample {
            self.sample(now);
        }
    }

    /// Works out the queueing that one flow's `reading` shows.
    fn take(&mut self, index: usize, reading: &Reading, now: Instant) {
        let Self { flows, outbound, inbound, .. } = self;
        let Entry { round, timing, .. } = &mut flows[index];
        let (in_rise, out_rise) = (inbound.estimator.rise(), outbound.estimator.rise());
        let round_trip = reading.answered.map(|departure| now - departure.at);
        if timing.clock == Clock::Unknown && round_trip.is_none() {
            return;
        }
        // A new flow is taken to meet the present queues, if its round trip has room for them.
        let assumed = [inbound.assumed_queueing(now), outbound.assumed_queueing(now)];
        let is_plausible = round_trip.is_some_and(|rtt| assumed[0] + assumed[1] < rtt);
        let [in_assumed, out_assumed] = if is_plausible { assumed } else { Default::default() };
        let in_queueing =
            reading.inbound.map(|delay| timing.base_inbound.queueing(delay, in_rise, in_assumed));
        let is_believed = timing.clock.is_believed(inbound.estimator.base_rtt(), now);
        if let Some(queueing) = in_queueing.filter(|_| is_believed)
            && std::mem::replace(round, self.round) != self.round
        {
            inbound.note(queueing);
        }
        let Some((departure, round_trip)) = reading.answered.zip(round_trip) else { return };
        let (delay, rise) = (round_trip.as_micros() as u32, in_rise.wrapping_add(out_rise));
        let both_ways = timing.base_round_trip.queueing(delay, rise, in_assumed + out_assumed);
        let one_way = reading
            .outbound
            .map(|delay| timing.base_outbound.queueing(delay, out_rise, out_assumed));
        let bases = timing.base_inbound.get(in_rise).zip(timing.base_outbound.get(out_rise));
        let sum_of_bases = bases.map(|(inbound, outbound)| inbound.wrapping_add(outbound) as i32);
        timing.clock = timing.clock.judged(sum_of_bases, round_trip - both_ways, now);
        let (out_queueing, base_rtt) = match one_way.zip(sum_of_bases) {
            Some(known) if timing.clock == Clock::Trusted => known,
            // A clock on trial may divide the round trip's queueing, but not add to it.
            Some((queueing, base_rtt)) if timing.clock != Clock::Foreign => {
                inbound.note(in_queueing.unwrap_or_default().min(both_ways));
                (queueing.min(both_ways), base_rtt)
            }
            _ => {
                // Nothing tells the directions apart, so each is blamed in proportion to its traffic.
                let bulk = (inbound.bulk_bytes + outbound.bulk_bytes).max(1) as f64;
                inbound.note(both_ways.scaled(inbound.bulk_bytes as f64 / bulk));
                let base_rtt = timing.base_round_trip.get(rise).unwrap_or(0) as i32;
                (both_ways.scaled(outbound.bulk_bytes as f64 / bulk), base_rtt)
            }
        };
        outbound.note(out_queueing);
        // The link keeps its order, so all that was sent before this packet has crossed it too.
        if departure.offset > self.crossed {
            let bytes = departure.offset - std::mem::replace(&mut self.crossed, departure.offset);
            outbound.estimator.on_delivery(bytes, departure.at + out_queueing);
        }
        let link_round_trip = inbound.estimator.base_rtt() + both_ways;
        self.hold_back.on_answer(departure.released, round_trip, link_round_trip);
        let base_rtt = f64::from(base_rtt.max(0)) / 1e6;
        let mean = self.base_rtt.get_or_insert(base_rtt);
        *mean += (base_rtt - *mean) / BASE_RTT_READINGS;
    }

    /// Gives the estimators what the flows have shown since the last time.
    fn sample(&mut self, now: Instant) {
        let base_rtt = Duration::from_secs_f64(self.base_rtt.unwrap_or(0.0));
        let Self { outbound, inbound, .. } = self;
        let [out_queueing, in_queueing] = [&mut *outbound, &mut *inbound].map(|way| {
            way.latest_queueing = way.least_queueing.unwrap_or(way.latest_queueing);
            way.latest_queueing
        });
        for (way, reverse_queueing) in [(outbound, in_queueing), (inbound, out_queueing)] {
            way.bulk_bytes -= way.bulk_bytes.div_ceil(BULK_SAMPLES);
            if let Some(queueing) = way.least_queueing.take() {
                way.estimator.on_sample(Sample { queueing, reverse_queueing, base_rtt }, now);
            } else if way.is_blind(now) {
                way.estimator.assume_room();
            }
        }
        self.inbound_tcp_bytes -= self.inbound_tcp_bytes.div_ceil(BULK_SAMPLES);
        self.sample_gap = (base_rtt / SAMPLES_PER_RTT).max(MIN_SAMPLE_GAP);
        (self.next_sample, self.round) = (now + self.sample_gap, self.round.wrapping_add(1));
    }
}
