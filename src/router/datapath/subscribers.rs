//! Frames from and for subscribers wait in their circuits' queues before they are bridged or
//! routed. So this one step serves a bridge and a router, and needs to know no sides.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::Datapath;
use crate::{
    base::{
        io::{BURST, Buffer, Burst, Io},
        stats::DropReason,
        units::Instant,
    },
    config::subscribers::Unknown,
    dataplane::{
        route::{NextHop, RoutingTable},
        subscribers::{Arrival, Direction, Lookup, Released, Verdict},
    },
    router::{output::TX_BUFFER_LIMIT, subscribers::SubscriberPlan, task::Task},
    wire::{flow::Flow, ip::Packet, ndp, vlan::Tags},
};

/// Frames for this worker's circuits.
type Arrivals<B> = ArrayVec<(B, Arrival), BURST>;

impl<I: Io> Datapath<'_, I> {
    /// Takes all `frames`, which came from the link of `port`. Returns their bytes.
    #[inline(never)]
    pub(super) fn shape(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        port: u16,
        lookup: Lookup,
    ) -> usize {
        let (mut frames, mut bytes) = (frames.drain(..), 0);
        while frames.len() > 0 {
            let burst = frames.by_ref().take(BURST).inspect(|frame| bytes += frame.frame().len());
            self.shape_burst(burst, port, lookup);
        }
        bytes
    }

    /// Queues at most a burst of `frames`, hands them to their circuits' workers, or sends them on.
    #[inline(always)]
    pub(super) fn shape_burst(
        &mut self,
        frames: impl Iterator<Item = I::Buffer>,
        port: u16,
        lookup: Lookup,
    ) {
        let Some(plan) = self.shared.subscribers.as_deref() else { return };
        let is_trunk = !self.shared.port(port).vlans.is_empty();
        let (mut arrivals, mut unshaped) = (Arrivals::new(), Burst::new());
        for frame in frames {
            // A VLAN's frames come here again, on their own port.
            let verdict = match is_trunk && Tags::of_frame(frame.frame()).0 != Tags::NONE {
                true => Verdict::NotIp,
                false => plan.directory.classify(frame.frame(), lookup),
            };
            match verdict {
                Verdict::Subscriber(arrival) => {
                    self.admit(frame, arrival, port, lookup, &mut arrivals)
                }
                Verdict::Unknown => {
                    unshaped.extend(self.admit_unknown(frame, plan, port, lookup, &mut arrivals));
                }
                Verdict::NotIp => unshaped.push(frame),
            }
        }
        self.enqueue_all(&mut arrivals, port);
        if !unshaped.is_empty() {
            self.with_scratch(|datapath, list| {
                list.extend(unshaped.drain(..));
                datapath.bridge_or_route(list, port);
            });
        }
    }

    /// Adds `frame` to `arrivals`, or hands it to the worker that has its circuit. That one looks
    /// it up again, since a reload may come in between.
    #[inline(always)]
    fn admit(
        &mut self,
        frame: I::Buffer,
        arrival: Arrival,
        port: u16,
        lookup: Lookup,
        arrivals: &mut Arrivals<I::Buffer>,
    ) {
        match self.stages.subscribers.as_deref() {
            Some(own) if own.worker == arrival.place.worker => {
                own.shapers[arrival.direction].prefetch_circuit(arrival.place.slot);
                arrivals.push((frame, arrival));
            }
            _ => self.dispatch(Task::Shape { port, lookup, worker: arrival.place.worker }, frame),
        }
    }

    /// Applies the policy for traffic of no subscriber. Gives `frame` back if it passes unshaped.
    #[inline(never)]
    fn admit_unknown(
        &mut self,
        frame: I::Buffer,
        plan: &SubscriberPlan,
        port: u16,
        lookup: Lookup,
        arrivals: &mut Arrivals<I::Buffer>,
    ) -> Option<I::Buffer> {
        let own = self.stages.subscribers.as_deref_mut()?;
        let is_exempt = plan.config.unknown == Unknown::Pass
            || is_for_link(frame.frame(), &self.shared.routing);
        let place = plan.unknown.filter(|_| !is_exempt);
        // A frame that goes to another worker is counted there.
        if place.is_none_or(|place| place.worker == own.worker) {
            own.unknown_packets += 1;
            own.unknown_bytes += frame.frame().len() as u64;
        }
        match place {
            None if is_exempt => return Some(frame),
            None => self.output.discard(frame, port, DropReason::UnknownSubscriber),
            Some(place) => {
                let uplinks = &plan.config.uplinks;
                let is_download = uplinks.is_empty() || uplinks.contains(&port);
                let direction = if is_download { Direction::Download } else { Direction::Upload };
                let flow = Flow::of_frame(frame.frame(), None);
                let arrival = plan.directory.arrival(&flow, place, direction);
                self.admit(frame, arrival, port, lookup, arrivals);
            }
        }
        None
    }

    #[inline(never)]
    fn enqueue_all(&mut self, arrivals: &mut Arrivals<I::Buffer>, port: u16) {
        let Some(own) = self.stages.subscribers.as_deref_mut() else { return };
        for (_, arrival) in &*arrivals {
            own.shapers[arrival.direction].prefetch_flow(arrival.place.slot);
        }
        for (_, arrival) in &*arrivals {
            own.shapers[arrival.direction].prefetch_last_item(arrival.place.slot);
        }
        if own.has_auto_nodes() {
            for (frame, arrival) in
                arrivals.iter().filter(|(_, it)| it.direction == Direction::Upload)
            {
                if let Some(node) = own.auto_node(arrival.place.slot) {
                    node.on_arrival(frame.frame(), self.now);
                }
            }
        }
        own.steer(arrivals, self.now);
        for (frame, arrival) in arrivals.drain(..) {
            let room = own.room();
            own.arrivals[arrival.direction] += 1;
            let shaper = &mut own.shapers[arrival.direction];
            if let Some(port) = shaper.enqueue(frame, &arrival, port, room, self.now) {
                self.output.ports[port].counters.drops.count(DropReason::QueueFull);
            }
        }
    }

    /// Sends on what this worker's circuits release. Returns when there will be more.
    #[inline(always)]
    pub fn run_subscribers(&mut self) -> Instant {
        if self.stages.subscribers.is_none() { Instant::NEVER } else { self.release_all() }
    }

    /// Each direction gets one burst, and more only to keep up with what it has received. Uploads
    /// go first, since some of them are then downloads.
    #[inline(never)]
    fn release_all(&mut self) -> Instant {
        let mut due = Instant::NEVER;
        for direction in [Direction::Upload, Direction::Download] {
            let Some(own) = self.stages.subscribers.as_deref_mut() else { break };
            // Both directions may leave by one port, and must fit into its buffer together.
            let mut left = std::mem::take(&mut own.arrivals[direction]).min(TX_BUFFER_LIMIT / 2);
            due = due.min(loop {
                let due = self.release_burst(direction);
                left = left.saturating_sub(BURST);
                if left == 0 || due > self.now {
                    break due;
                }
            });
        }
        due.max(self.now)
    }

    fn release_burst(&mut self, direction: Direction) -> Instant {
        let Some(own) = self.stages.subscribers.as_deref_mut() else { return Instant::NEVER };
        let (shaper, mut burst) = (&mut own.shapers[direction], ArrayVec::new());
        let mut count_drop = |port, reason| self.output.ports[port].counters.drops.count(reason);
        shaper.dequeue(&mut burst, &mut count_drop, self.now);
        let due = shaper.deadline();
        if own.has_auto_nodes() {
            for Released { frame, slot, .. } in &burst {
                if let Some(node) = own.auto_node(*slot) {
                    node.on_release(frame.frame(), *slot, direction, self.now);
                }
            }
        }
        let mut released = burst.drain(..).peekable();
        while let Some(&Released { port, is_for_subscriber, .. }) = released.peek() {
            let is_alike =
                |it: &Released<_>| (it.port, it.is_for_subscriber) == (port, is_for_subscriber);
            self.with_scratch(|datapath, run| {
                run.extend(std::iter::from_fn(|| Some(released.next_if(is_alike)?.frame)));
                match is_for_subscriber {
                    true => datapath.shape(run, port, Lookup::Destination),
                    false => datapath.bridge_or_route(run, port),
                };
            });
        }
        due
    }
}

/// Whether the packet in `frame` keeps a link or the router itself working, as DHCP, NDP and
/// routing protocols do. No policy touches it.
fn is_for_link(frame: &[u8], routing: &RoutingTable) -> bool {
    let Some(packet) = Packet::of_frame(frame) else { return true };
    let is_local = |to: IpAddr| matches!(routing.lookup(to), NextHop::Local | NextHop::LinkScope);
    is_local(packet.ip_fields.destination) || ndp::is_ndp(&packet)
}
