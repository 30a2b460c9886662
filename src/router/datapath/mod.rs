//! The steps between receiving a frame and giving it to `output`, one in each file.
//!
//! Every frame starts in `receive`. Ordinary packets take `fast_path`, and all others take the
//! general path in `forward`. From there a packet may turn off into `local`, `neighbors`, `twin`,
//! `loop_send` or `loop_receive`. A bridged port's frames take `bridge` in place of all these.

mod bridge;
mod fast_path;
mod forward;
mod ingress;
mod local;
mod loop_receive;
mod loop_send;
mod neighbors;
mod receive;
mod subscribers;
mod twin;

use super::{
    adjacency::Adjacencies, discovery::Discovery, icmp::Icmp, loops::Loops, output::Output,
    shared::Shared, subscribers::Subscribers, task::Task,
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst, Io},
        units::Instant,
    },
    dataplane::{loops::MAX_PARITIES, pipeline::Origin},
};

/// The most batches that a worker takes from its inbox in one poll, so that its own devices are
/// not left waiting.
const BATCHES_PER_POLL: usize = 2;
/// How often one frame can go through `receive` again: after a handoff or a trunk's ingress
/// pipeline, a VLAN tag, the subscribers' step before and after that, and a loop.
const SCRATCH_LISTS: usize = 5;

/// The state that one worker keeps for these steps.
pub(super) struct Stages<B> {
    pub adjacencies: Box<Adjacencies>,
    /// Only one worker runs ARP and NDP.
    pub discovery: Option<Discovery<B>>,
    pub loops: Loops<B>,
    pub subscribers: Option<Box<Subscribers<B>>>,
    icmp: Icmp,
    /// Empty lists, for frames that go through `receive` again.
    scratch: Vec<Vec<B>>,
    /// These let tests compare the fast path with the general one, and cut-through with a queue.
    #[cfg(test)]
    pub has_fast_path: bool,
    #[cfg(test)]
    pub loops_cut_through: bool,
}

impl<B: Buffer> Stages<B> {
    pub fn new(discovery: Option<Discovery<B>>, loops: Loops<B>) -> Self {
        Self {
            adjacencies: Box::new(Adjacencies::EMPTY),
            discovery,
            loops,
            subscribers: None,
            icmp: Icmp::default(),
            scratch: (0..SCRATCH_LISTS).map(|_| Vec::with_capacity(BURST + MAX_PARITIES)).collect(),
            #[cfg(test)]
            has_fast_path: true,
            #[cfg(test)]
            loops_cut_through: true,
        }
    }

    /// When the next timer of a neighbour or a loop runs out.
    #[inline]
    pub fn deadline(&self, now: Instant) -> Instant {
        let discovery = self.discovery.as_ref().map_or(Instant::NEVER, Discovery::deadline);
        discovery.min(self.loops.deadline(now))
    }

    /// The frames that wait for a neighbour, in a circuit's queue, or in a loop.
    pub fn queued(&self) -> usize {
        self.discovery.as_ref().map_or(0, Discovery::held)
            + self.loops.queued()
            + self.subscribers.as_ref().map_or(0, |own| own.queued())
    }
}

/// Takes packets from one step to the next, for the length of one call into the router. It has
/// no state of its own.
pub(super) struct Datapath<'a, I: Io> {
    pub shared: &'a Shared<I::Buffer>,
    pub stages: &'a mut Stages<I::Buffer>,
    pub output: Output<'a, I>,
    pub now: Instant,
}

/// How a packet entered the router.
#[derive(Clone, Copy)]
struct Ingress {
    port: u16,
    origin: Origin,
}

impl Ingress {
    /// Straight from the link of `port`, and not out of a loop.
    #[inline(always)]
    fn link(port: u16) -> Self {
        Self { port, origin: Origin::NO_LOOP }
    }

    #[inline(always)]
    fn is_link(self) -> bool {
        self.origin == Origin::NO_LOOP
    }
}

impl<I: Io> Datapath<'_, I> {
    /// Performs `task` on `frame`, or hands both to the worker that must.
    #[inline(never)]
    fn dispatch(&mut self, task: Task, frame: I::Buffer) {
        self.dispatch_all(task, &mut Burst::from_iter([frame]));
    }

    #[inline]
    fn dispatch_all(&mut self, task: Task, frames: &mut Burst<I::Buffer>) {
        if !self.output.hand_off(task, frames) {
            self.perform(task, frames);
        }
    }

    #[inline(never)]
    fn perform(&mut self, task: Task, frames: &mut Burst<I::Buffer>) {
        match task {
            Task::Inspect { port } => self.with_scratch(|datapath, list| {
                list.extend(frames.drain(..));
                datapath.inspect(list, port);
            }),
            Task::Shape { port, lookup, .. } => self.shape_burst(frames.drain(..), port, lookup),
            Task::Transmit { port, origin } => self.output.transmit_all(frames, port, origin),
            Task::Expedite { port } => self.output.expedite_all(frames, port),
            Task::EnterLoop { slot, origin } => self.enter_loop(frames, slot, origin),
            Task::LeaveLoop { slot, port } => self.leave_loop(frames, slot, port),
            Task::Discover { port } => {
                frames.drain(..).for_each(|frame| self.discover(frame, port))
            }
            Task::Resolve { neighbor, origin } => {
                frames.drain(..).for_each(|frame| self.resolve(frame, neighbor, origin));
            }
        }
    }

    /// Performs what other workers have handed over, and returns when to look again.
    #[inline]
    pub fn accept_handoffs(&mut self) -> Instant {
        if !self.output.has_handoffs() {
            return Instant::NEVER;
        }
        self.perform_batches();
        self.now
    }

    #[inline(never)]
    fn perform_batches(&mut self) {
        for _ in 0..BATCHES_PER_POLL {
            let Some(batch) = self.output.take_handoff() else { break };
            batch.for_each(|task, frames| self.perform(task, frames));
        }
    }

    /// Lends `work` an empty list, which it must leave empty. It has room for a burst, and for the
    /// packets that one parity symbol can rebuild.
    fn with_scratch(&mut self, work: impl FnOnce(&mut Self, &mut Vec<I::Buffer>)) {
        let mut list = self.stages.scratch.pop().unwrap_or_default();
        work(self, &mut list);
        self.stages.scratch.push(list);
    }
}
