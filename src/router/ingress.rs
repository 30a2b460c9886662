//! What a port does with the frames that arrive, before they are routed: its `ingress` pipeline,
//! and the estimates of a hidden link, which need to see both directions.

use crate::{
    base::{
        io::{Buffer, Burst},
        stats::{HiddenLinkStats, PortStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::{
        auto::{BULK_FRAME, Direction, Monitor, Probe, Prober},
        pipeline::{Origin, Pipeline},
        queue::{Backlog, CapacitySource, Shaper},
    },
    wire::{icmp::Echo, ip::Packet},
};

/// A direction is shaped if bulk traffic that is not steered takes this part of its capacity
/// within a period, and stays so for a while. Steered TCP holds the modem's queue short by
/// itself, and a shaper would only add to its delay.
const UNSTEERED_SHARE: f64 = 0.2;
const UNSTEERED_PERIOD: Duration = Duration::from_millis(200);
const SHAPING_TIME: Duration = Duration::from_secs(1);
/// Steered bulk traffic leaves this much faster than the estimate. Sent in bursts, it would bunch
/// up the ACKs of the other direction in the modem, and so cause bursts there too.
const PACING_GAIN: f64 = 1.05;
/// The estimates are passed on after each new sample, and otherwise this often.
const REFRESH_GAP: Duration = Duration::from_millis(10);

/// A pipeline, and the shaper that serves it.
pub(super) struct Queue<B> {
    pub pipeline: Pipeline<B>,
    pub shaper: Shaper,
}

pub(super) struct IngressStage<B> {
    pub queue: Option<Queue<B>>,
    link: Option<HiddenLink>,
}

/// A port's hidden link.
pub(super) struct HiddenLink {
    monitor: Monitor,
    prober: Option<Prober>,
    /// `None` for a direction whose rate is not `auto`.
    outbound: Option<Follower>,
    inbound: Option<Follower>,
    /// The bulk traffic in both directions that passed while no TCP was being timed.
    untimed_bytes: u64,
    /// The monitor's round at the last refresh, and when the next is due in any case.
    round: u32,
    refresh_due: Instant,
}

/// Makes one direction's queue follow the estimate.
#[derive(Default)]
struct Follower {
    bulk_bytes: u64,
    /// When the present period began, and the bulk bytes by then: those not steered, and all.
    period_start: Instant,
    unsteered_before: u64,
    bulk_before: u64,
    shaped_until: Instant,
    paced_until: Instant,
}

impl HiddenLink {
    pub fn new(
        monitor: Monitor,
        prober: Option<Prober>,
        follows: impl Fn(Direction) -> bool,
    ) -> Self {
        Self {
            monitor,
            prober,
            outbound: follows(Direction::Outbound).then(Follower::default),
            inbound: follows(Direction::Inbound).then(Follower::default),
            untimed_bytes: 0,
            round: 0,
            refresh_due: Instant::START,
        }
    }

    /// Counts `frames` that have left the queue of one direction.
    fn count(&mut self, direction: Direction, frames: &[impl Buffer], now: Instant) {
        let lengths = frames.iter().map(|frame| frame.frame().len());
        let bytes = lengths.filter(|&len| len >= BULK_FRAME).sum::<usize>() as u64;
        let follower = match direction {
            Direction::Outbound => &mut self.outbound,
            Direction::Inbound => &mut self.inbound,
        };
        if let Some(follower) = follower {
            follower.bulk_bytes += bytes;
            self.untimed_bytes += if self.monitor.is_timing_tcp(now) { 0 } else { bytes };
        }
    }
}

impl Follower {
    fn refresh<B: Buffer>(
        &mut self,
        queue: &mut Queue<B>,
        monitor: &Monitor,
        direction: Direction,
        now: Instant,
    ) {
        let guidance = monitor.guidance(direction);
        let unsteered = self.bulk_bytes.saturating_sub(queue.pipeline.steered_bytes());
        let allowed = guidance.rate.scaled(UNSTEERED_SHARE).bytes_in(UNSTEERED_PERIOD);
        if unsteered.saturating_sub(self.unsteered_before) > allowed {
            self.shaped_until = now + SHAPING_TIME;
        }
        if self.bulk_bytes - self.bulk_before > allowed {
            self.paced_until = now + SHAPING_TIME;
        }
        if now - self.period_start >= UNSTEERED_PERIOD {
            (self.period_start, self.bulk_before, self.unsteered_before) =
                (now, self.bulk_bytes, unsteered);
        }
        let rate = match direction {
            _ if now < self.shaped_until => monitor.shaping_rate(direction, now),
            Direction::Outbound if now < self.paced_until => guidance.rate.scaled(PACING_GAIN),
            _ => Rate::MAX,
        };
        queue.shaper.set_capacity(&CapacitySource::Fixed(rate), now);
        queue.pipeline.set_guidance(Some(guidance));
    }
}

impl<B: Buffer> IngressStage<B> {
    pub fn new(queue: Option<Queue<B>>, link: Option<HiddenLink>) -> Self {
        Self { queue, link }
    }

    /// Whether the rate of what leaves by the port is `auto`.
    pub fn follows_outbound(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.outbound.is_some())
    }

    /// Passes the estimates on to this stage's queue, and to the port's `egress`.
    pub fn refresh(&mut self, egress: &mut Queue<B>, now: Instant) {
        let Some(link) = &mut self.link else { return };
        if link.round == link.monitor.round() && now < link.refresh_due {
            return;
        }
        (link.round, link.refresh_due) = (link.monitor.round(), now + REFRESH_GAP);
        if let Some(follower) = &mut link.outbound {
            follower.refresh(egress, &link.monitor, Direction::Outbound, now);
        }
        if let Some((follower, queue)) = link.inbound.as_mut().zip(self.queue.as_mut()) {
            follower.refresh(queue, &link.monitor, Direction::Inbound, now);
        }
    }

    /// Sees `frames` leave by the port. Among them are the ACKs for what arrives.
    pub fn on_sent(&mut self, frames: &mut [B], now: Instant) {
        if let Some(queue) = &mut self.queue {
            queue.pipeline.steer(frames, now);
        }
        if let Some(link) = &mut self.link {
            frames.iter().for_each(|frame| link.monitor.on_sent(frame.frame(), now));
            link.count(Direction::Outbound, frames, now);
        }
    }

    /// Sees `frames` arrive, and takes the replies to the port's own pings out of them.
    pub fn on_received(&mut self, frames: &mut Vec<B>, now: Instant) {
        let Some(link) = &mut self.link else { return };
        frames.iter().for_each(|frame| link.monitor.on_received(frame.frame(), now));
        if let Some(prober) = &mut link.prober {
            frames.retain(|frame| {
                let packet = Packet::of_frame(frame.frame());
                let reply = packet
                    .and_then(|packet| Some((packet.ip_fields.source, Echo::reply(&packet)?)));
                !reply.is_some_and(|(source, echo)| prober.on_reply(source, echo))
            });
        }
    }

    /// Takes all `frames` into the ingress pipeline, if there is one.
    pub fn enqueue(&mut self, frames: &mut Vec<B>, now: Instant) {
        let Some(queue) = &mut self.queue else { return };
        let mut frames = frames.drain(..).peekable();
        while frames.peek().is_some() {
            let mut burst = Burst::new();
            burst.extend(frames.by_ref().take(burst.capacity()));
            queue.pipeline.enqueue(&mut burst, Origin::NO_LOOP, now, |_| ());
        }
    }

    /// Fills the empty `burst` from the ingress pipeline. Returns when there will be more.
    pub fn release(&mut self, burst: &mut Burst<B>, now: Instant) -> Instant {
        let Some(Queue { pipeline, shaper }) = &mut self.queue else { return Instant::NEVER };
        shaper.advance(now);
        pipeline.set_capacity(shaper.capacity());
        let mut budget = shaper.budget();
        let bytes = pipeline.dequeue(burst, &mut budget, now);
        shaper.settle(budget);
        if let Some(link) = &mut self.link {
            link.monitor.on_released(bytes);
            link.count(Direction::Inbound, burst, now);
        }
        shaper.end_burst(Backlog::waiting_if(!pipeline.is_empty()))
    }

    pub fn next_probe(&mut self, now: Instant) -> Option<Probe> {
        let link = self.link.as_mut()?;
        link.prober.as_mut()?.next_probe(link.untimed_bytes, now)
    }

    pub fn pipeline(&self) -> Option<&Pipeline<B>> {
        Some(&self.queue.as_ref()?.pipeline)
    }

    pub fn queued(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.pipeline.packets())
    }

    /// Adds this stage's part to the `stats` of its port.
    pub fn add_stats(&self, stats: &mut PortStats) {
        if let Some(Queue { pipeline, shaper }) = &self.queue {
            stats.drops.merge(pipeline.drops());
            stats.ingress_rate_bps = shaper.capacity().limit().map(Rate::as_bps);
            stats.ingress_queue = Some(pipeline.stats());
        }
        stats.hidden_link = self.link.as_ref().map(|link| HiddenLinkStats {
            outbound: link.monitor.stats(Direction::Outbound),
            inbound: link.monitor.stats(Direction::Inbound),
            probes_sent: link.prober.as_ref().map_or(0, |prober| prober.sent),
            probes_answered: link.prober.as_ref().map_or(0, |prober| prober.answered),
        });
    }
}
