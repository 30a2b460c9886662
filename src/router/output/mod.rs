//! The last steps on a packet's way: a port's queue and its device, or the inbox of the worker
//! that owns them. Also keeps the accounts of frames that are made, consumed and dropped.
//!
//! Nothing here routes, so no call into this module ever leads back into `datapath`.

mod handoff;
mod pool;
mod port;
mod vlan;

pub(super) use pool::PortPool;
pub(super) use port::{Egress, Port, RETRY, TX_BUFFER_LIMIT, URGENT_LIMIT};

use std::ops::{Index, IndexMut};

use self::handoff::Handoffs;
use super::{
    shared::{PortPlan, Shared},
    task::Task,
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst, Io},
        stats::DropReason,
        units::Instant,
    },
    dataplane::pipeline::Origin,
    wire::{
        EmitError, View,
        ethernet::{self, Mac},
    },
};

/// One worker's side of all ports, indexed by their numbers.
pub(super) struct Ports<B> {
    worker: usize,
    all: Vec<Port<B>>,
    /// The ports whose devices this worker sends on.
    devices: Vec<u16>,
    /// The VLANs whose pipelines this worker owns.
    shaped_vlans: Vec<u16>,
    /// The ports whose ingress stages this worker owns.
    pub with_ingress: Vec<u16>,
    handoffs: Handoffs<B>,
    /// Frames that the router made, and frames that were meant for it.
    pub generated: u64,
    pub consumed: u64,
}

impl<B: Buffer> Ports<B> {
    pub fn new(mut all: Vec<Port<B>>, shared: &Shared<B>, worker: usize) -> Self {
        let ports_where = |test: &dyn Fn(&PortPlan) -> bool| {
            (0..).zip(&*shared.ports).filter(|(_, plan)| test(plan)).map(|(port, _)| port).collect()
        };
        Self {
            worker,
            with_ingress: (0..)
                .zip(&mut all)
                .filter_map(|(index, port)| port.ingress().map(|_| index))
                .collect(),
            all,
            devices: ports_where(&|plan| {
                plan.trunk.is_none() && plan.owner.is_none_or(|owner| owner == worker)
            }),
            shaped_vlans: ports_where(&|plan| plan.trunk.is_some() && plan.owner == Some(worker)),
            handoffs: Handoffs::new(shared.inboxes.len()),
            generated: 0,
            consumed: 0,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Port<B>> {
        self.all.iter()
    }

    pub fn sends_on(&self, port: u16) -> bool {
        self.devices.contains(&port)
    }

    /// The frames in the ports, plus those handed to other workers, less those taken from them.
    pub fn queued(&self) -> i64 {
        self.iter().map(Port::queued).sum::<usize>() as i64 + self.handoffs.balance()
    }
}

impl<B> Index<u16> for Ports<B> {
    type Output = Port<B>;

    #[inline(always)]
    fn index(&self, port: u16) -> &Port<B> {
        &self.all[usize::from(port)]
    }
}

impl<B> IndexMut<u16> for Ports<B> {
    #[inline(always)]
    fn index_mut(&mut self, port: u16) -> &mut Port<B> {
        &mut self.all[usize::from(port)]
    }
}

/// A worker's ports together with its devices and the time, for the length of one call.
pub(super) struct Output<'a, I: Io> {
    pub ports: &'a mut Ports<I::Buffer>,
    shared: &'a Shared<I::Buffer>,
    io: &'a mut I,
    now: Instant,
}

impl<'a, I: Io> Output<'a, I> {
    #[inline(always)]
    pub fn new(
        shared: &'a Shared<I::Buffer>,
        ports: &'a mut Ports<I::Buffer>,
        io: &'a mut I,
        now: Instant,
    ) -> Self {
        Self { ports, shared, io, now }
    }

    /// Drops `frame`, and counts it on `port`.
    #[cold]
    pub fn discard(&mut self, frame: I::Buffer, port: u16, reason: DropReason) {
        self.ports[port].counters.drops.count(reason);
        drop(frame);
    }

    /// Drops all `frames`, and counts them on `port`.
    #[cold]
    pub fn discard_all(&mut self, frames: &mut Burst<I::Buffer>, port: u16, reason: DropReason) {
        self.ports[port].counters.drops.add(reason, frames.len());
        frames.clear();
    }

    /// Frees a frame that was meant for the router, and has been acted on.
    pub fn consume(&mut self, frame: I::Buffer) {
        self.ports.consumed += 1;
        drop(frame);
    }

    /// Makes a frame of `len` bytes for `port`, as `fill` writes it. A failure counts as a drop
    /// on that port.
    pub fn generate(
        &mut self,
        port: u16,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), EmitError>,
    ) -> Option<I::Buffer> {
        self.ports.generated += 1;
        let frame = self
            .io
            .allocate(len)
            .and_then(|mut frame| fill(frame.frame_mut()).ok().map(|()| frame));
        if frame.is_none() {
            self.ports[port].counters.drops.count(DropReason::NoBuffer);
        }
        frame
    }

    /// Fills in the Ethernet addresses of a frame that leaves `port` for `mac`.
    #[inline(always)]
    pub fn set_macs(&self, frame: &mut I::Buffer, port: u16, mac: Mac) {
        if let Some((link, _)) = ethernet::Header::split_mut(frame.frame_mut()) {
            (link.destination, link.source) = (mac, self.shared.routing.interface(port).mac);
        }
    }

    #[inline(always)]
    pub fn transmit_to(&mut self, mut frame: I::Buffer, port: u16, mac: Mac, origin: Origin) {
        self.set_macs(&mut frame, port, mac);
        self.transmit(frame, port, origin);
    }

    /// Sends a finished frame on `port`.
    #[inline(always)]
    pub fn transmit(&mut self, frame: I::Buffer, port: u16, origin: Origin) {
        if self.shared.port(port).is_direct() {
            self.ports[port].push_direct(frame);
        } else {
            self.transmit_all(&mut Burst::from_iter([frame]), port, origin);
        }
    }

    /// Sends all the finished `frames` on `port`, through its pipeline if it has one.
    #[inline]
    pub fn transmit_all(&mut self, frames: &mut Burst<I::Buffer>, port: u16, origin: Origin) {
        if let Some(trunk) = self.shared.port(port).unshaped_trunk() {
            self.enter_trunk(frames, port, trunk, origin);
        } else if !self.hand_off(Task::Transmit { port, origin }, frames) {
            self.ports[port].push(frames, origin, self.now);
        }
    }

    /// The same for the first `count` of `frames`, which have `bytes` in all.
    #[inline(always)]
    pub fn transmit_first(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        (mut count, bytes): (usize, usize),
        port: u16,
        origin: Origin,
    ) {
        let own = &mut self.ports[port];
        if self.shared.port(port).is_direct() && own.push_all_direct(frames, count, bytes) {
            return;
        }
        let passed = own.cut_through(&mut frames[..count], origin, self.now);
        if passed.count > 0 {
            own.take_passed(frames.drain(..passed.count), passed, self.now);
            count -= passed.count;
        }
        while count > 0 {
            let mut burst = Burst::new();
            burst.extend(frames.drain(..count.min(BURST)));
            count -= burst.len();
            self.transmit_all(&mut burst, port, origin);
        }
    }

    /// Sends `frame` ahead of the queue of `port`.
    pub fn expedite(&mut self, frame: I::Buffer, port: u16) {
        self.expedite_all(&mut Burst::from_iter([frame]), port);
    }

    #[inline(never)]
    pub fn expedite_all(&mut self, frames: &mut Burst<I::Buffer>, port: u16) {
        if self.hand_off(Task::Expedite { port }, frames) {
            return;
        }
        for frame in frames.drain(..) {
            match self.shared.port(port).trunk {
                None => self.ports[port].push_urgent(frame),
                Some(trunk) => {
                    if let Some(tagged) = self.tag(frame, port, trunk.tags) {
                        self.expedite(tagged, trunk.port);
                    }
                }
            }
        }
    }

    /// Tells the loops what this worker's ports can carry now.
    pub fn publish_capacities(&mut self) {
        for (port, exit) in self.ports.all.iter_mut().zip(&*self.shared.exits) {
            if let Some(egress) = port.egress() {
                egress.queue.shaper.advance(self.now);
                exit.publish(egress.queue.shaper.capacity(), 0);
            }
        }
    }

    /// Gives the devices and the other workers what is due. Returns when there will be more.
    #[inline]
    pub fn flush(&mut self) -> Instant {
        let mut due = Instant::NEVER;
        let mut first_refused = None;
        for at in 0..self.ports.shaped_vlans.len() {
            let port = self.ports.shaped_vlans[at];
            due = due.min(self.send_bursts(port, |output| {
                output.run_shaped_vlan(port).unwrap_or_else(|| {
                    first_refused.get_or_insert(at);
                    output.now + RETRY
                })
            }));
        }
        // The VLAN that found its trunk full goes first next time, so that they take turns.
        if let Some(at) = first_refused {
            self.ports.shaped_vlans.rotate_left(at);
        }
        for at in 0..self.ports.devices.len() {
            let port = self.ports.devices[at];
            due = due.min(self.send_bursts(port, |output| {
                output.ports[port].run(port.into(), output.io, output.now)
            }));
        }
        due.min(self.flush_handoffs())
    }

    /// Calls `send_burst` once, and again while more is due, until `port` has had the chance to
    /// send as many frames as it has received since the last poll. With one burst for each poll,
    /// a port that several others feed could fall behind although its link has room.
    #[inline(always)]
    fn send_bursts(
        &mut self,
        port: u16,
        mut send_burst: impl FnMut(&mut Self) -> Instant,
    ) -> Instant {
        let mut left = self.ports[port].take_arrivals().min(TX_BUFFER_LIMIT);
        loop {
            let due = send_burst(self);
            left = left.saturating_sub(BURST);
            if left == 0 || due > self.now {
                return due;
            }
        }
    }
}
