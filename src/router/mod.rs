//! The router as a value: it is handed bursts and the time, and does no I/O of its own. DPDK
//! workers, `replay`, the simulator and the tests all drive this code. Uses `base`, `wire`,
//! `dataplane` and `config`.
//!
//! A packet goes through `datapath`, which decides where it leaves, and then through `output`,
//! which queues and sends it. `datapath` consults `discovery`, `icmp`, `host`, `loops` and
//! `adjacency`. Each of those has only its own state, and returns what should be sent.
//!
//! A router with several workers is several [`Router`] values that share their tables. Each
//! pipeline and each loop has one owner among them, to which the others hand its packets.

mod adjacency;
mod datapath;
mod discovery;
mod host;
mod icmp;
mod ingress;
mod loop_ends;
mod loop_events;
mod loop_index;
mod loops;
mod output;
mod planner;
mod reply;
mod report;
mod shared;
mod source_check;
mod subscribers;
mod task;
#[cfg(test)]
mod tests;
mod update;

pub(crate) use loop_events::LoopEvent;
pub(crate) use planner::{
    DeviceFacts, Learned, Placement, Planner, buffers_for_repair, buffers_held,
};
pub(crate) use update::Update;

use self::{
    datapath::{Datapath, Stages},
    output::{Output, Ports},
    shared::Shared,
};
use crate::{
    base::{
        io::{Buffer, Io},
        units::Instant,
    },
    dataplane::loops::KeyExchangeServer,
};

/// A router, or one worker's part of it, over buffers of type `B`.
pub struct Router<B> {
    shared: Shared<B>,
    stages: Stages<B>,
    ports: Ports<B>,
}

impl<B: Buffer> Router<B> {
    #[inline(always)]
    fn datapath<'a, I: Io<Buffer = B>>(
        &'a mut self,
        io: &'a mut I,
        now: Instant,
    ) -> Datapath<'a, I> {
        let Self { shared, stages, ports } = self;
        Datapath { shared, stages, output: Output::new(shared, ports, io, now), now }
    }

    /// Takes all `frames`, which arrived on the port with index `port`. They leave in a later
    /// [`poll`](Self::poll), which should follow at once.
    ///
    /// # Panics
    ///
    /// If the config has no such port.
    #[inline]
    pub fn receive(
        &mut self,
        port: usize,
        frames: &mut Vec<B>,
        io: &mut impl Io<Buffer = B>,
        now: Instant,
    ) {
        self.datapath(io, now).receive(port, frames);
    }

    /// Sends what is due at `now`, and returns when to call again if nothing arrives. That time
    /// may have passed already, since one call does a bounded amount of work.
    #[inline]
    pub fn poll(&mut self, io: &mut impl Io<Buffer = B>, now: Instant) -> Instant {
        let mut datapath = self.datapath(io, now);
        let inbox_due = datapath.accept_handoffs();
        let ingress_due = datapath.run_ingress();
        let subscribers_due = datapath.run_subscribers();
        datapath.run_discovery();
        datapath.run_loops();
        let output_due = datapath.output.flush();
        inbox_due
            .min(ingress_due)
            .min(subscribers_due)
            .min(output_due)
            .min(self.stages.deadline(now))
    }

    /// Takes the arithmetic of this worker's handshakes, to run it on another thread. Until then,
    /// [`poll`](Self::poll) does it.
    pub(crate) fn detach_key_exchange(&mut self) -> Option<KeyExchangeServer> {
        self.stages.loops.resources.key_exchange.detach()
    }

    /// Whether it has loops or hidden links, whose delay it measures by when their frames arrive.
    pub(crate) fn times_links(&self) -> bool {
        !self.shared.loop_index.is_empty()
            || self.shared.has_hidden_link
            || self.shared.subscribers.as_ref().is_some_and(|plan| !plan.config.auto.is_empty())
    }

    /// Whether this worker ever transmits on the device of `port`.
    pub(crate) fn sends_on(&self, port: usize) -> bool {
        self.ports.sends_on(port as u16)
    }
}
