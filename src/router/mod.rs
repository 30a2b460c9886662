//! The router as a value: it is handed bursts and the time, and does no I/O of its own. DPDK
//! workers, `replay`, the simulator and the tests all drive this code.
//!
//! A router with several workers is several [`Router`] values that share their tables. Each
//! pipeline and each loop has one owner among them, to which the others hand its packets.
//!
//! A packet's way: `receive`, then `transit` or `forward`, then `port`.
//! It may turn off into `local`,
//! `discovery`, `errors` or `loops`.

mod build;
mod discovery;
mod errors;
mod forward;
mod handoff;
mod local;
mod loop_index;
mod loops;
mod port;
mod receive;
#[cfg(test)]
mod tests;
mod transit;

pub(crate) use build::{Placement, buffers_held};

use std::sync::Arc;

use self::{
    errors::ErrorBudget,
    handoff::{Inbox, Outgoing},
    loop_index::LoopIndex,
    loops::{LoopEnds, LoopPlan},
    port::Port,
    transit::Caches,
};
use crate::{
    chain::Exit,
    heap::IndexedHeap,
    io::{Buffer, Io},
    pipeline::{Origin, Tally},
    route::{Resolver, RoutingTable},
    stats::{DropReason, Stats},
    units::{Instant, Rate},
};

/// The worker that runs ARP and NDP.
const RESOLVER_WORKER: usize = 0;

/// A router, or one worker's part of it, over buffers of type `B`.
pub struct Router<B> {
    shared: Arc<Shared<B>>,
    own: Own<B>,
}

/// What all workers read.
struct Shared<B> {
    routing: RoutingTable,
    port_names: Vec<String>,
    /// For each port, the only worker that sends on it; `None` where every worker does.
    port_owners: Vec<Option<usize>>,
    /// For each port, whether its pipeline steers hosts, and so must see what arrives.
    port_steers: Vec<bool>,
    loops: Vec<LoopPlan>,
    loop_index: LoopIndex,
    /// The ports, then the loops' senders.
    exits: Vec<Exit>,
    /// One for each worker.
    tallies: Vec<Tally>,
    inboxes: Vec<Inbox<B>>,
}

impl<B> Shared<B> {
    fn exit_of_loop(&self, index: usize) -> usize {
        self.port_names.len() + index
    }
}

/// What only one worker touches.
struct Own<B> {
    worker: usize,
    ports: Vec<Port<B>>,
    caches: Box<Caches>,
    /// `None` for the loops of other workers.
    loops: Vec<Option<Box<LoopEnds<B>>>>,
    loop_timers: IndexedHeap<Instant>,
    resolver: Option<Resolver<(B, Origin)>>,
    /// Whether the resolver's events are being handled further up the stack.
    is_resolving: bool,
    outgoing: Outgoing<B>,
    error_budget: ErrorBudget,
    generated: u64,
    consumed: u64,
}

/// Everything that the steps on a packet's way need, for the length of one call.
struct Pass<'a, I: Io> {
    shared: &'a Shared<I::Buffer>,
    own: &'a mut Own<I::Buffer>,
    io: &'a mut I,
    now: Instant,
}

/// How a packet entered the router.
#[derive(Clone, Copy)]
struct Ingress {
    port: u16,
    origin: Origin,
}

impl<B: Buffer> Router<B> {
    fn pass<'a, I: Io<Buffer = B>>(&'a mut self, io: &'a mut I, now: Instant) -> Pass<'a, I> {
        Pass { shared: &self.shared, own: &mut self.own, io, now }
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
        self.pass(io, now).receive(port, frames);
    }

    /// Sends what is due at `now`, and returns when to call again if nothing arrives. That time
    /// may have passed already, since one call does a bounded amount of work.
    #[inline]
    pub fn poll(&mut self, io: &mut impl Io<Buffer = B>, now: Instant) -> Instant {
        let mut pass = self.pass(io, now);
        let inbox = pass.accept_handoffs();
        pass.run_resolver();
        pass.run_loops();
        let ports = pass.run_ports();
        let handoffs = pass.flush_handoffs();

        let resolver = self.own.resolver.as_ref().map_or(Instant::NEVER, Resolver::deadline);
        let loops = self.own.loop_timers.peek().map_or(Instant::NEVER, |(due, _)| due);
        inbox.min(ports).min(handoffs).min(resolver).min(loops)
    }

    /// Sets the capacity of `port`. Returns false if this worker has no shaper for it.
    pub(crate) fn set_rate(&mut self, port: usize, rate: Rate, now: Instant) -> bool {
        self.own.ports[port].egress().map(|egress| egress.shaper.set_rate(rate, now)).is_some()
    }

    /// Whether this worker ever transmits on `port`.
    pub(crate) fn sends_on(&self, port: usize) -> bool {
        self.shared.port_owners[port].is_none_or(|owner| owner == self.own.worker)
    }

    /// The number of frames that this worker holds.
    pub(crate) fn queued(&self) -> i64 {
        let Own { ports, loops, resolver, outgoing, .. } = &self.own;
        let in_ports: usize = ports.iter().map(Port::queued).sum();
        let in_loops: usize = loops.iter().flatten().map(|ends| ends.queued()).sum();
        (in_ports + in_loops + resolver.as_ref().map_or(0, Resolver::held)) as i64
            + outgoing.balance()
    }

    /// This worker's counters.
    pub(crate) fn stats(&self, now: Instant) -> Stats {
        let ports = self.shared.port_names.iter().zip(&self.own.ports);
        let loops = self.shared.loops.iter().zip(&self.own.loops);
        Stats {
            ports: ports.map(|(name, port)| (name.clone(), port.stats())).collect(),
            loops: loops
                .filter_map(|(plan, ends)| Some((plan.name.clone(), ends.as_ref()?.stats(now))))
                .collect(),
            generated: self.own.generated,
            consumed: self.own.consumed,
            queued: self.queued(),
        }
    }
}

impl<I: Io> Pass<'_, I> {
    /// Drops `frame`, and counts it on `port`.
    #[cold]
    fn discard(&mut self, frame: I::Buffer, port: u16, reason: DropReason) {
        self.own.ports[usize::from(port)].counters.drops.count(reason);
        drop(frame);
    }

    /// Frees a frame that has served its purpose here.
    fn consume(&mut self, frame: I::Buffer) {
        self.own.consumed += 1;
        drop(frame);
    }

    /// A frame of `len` bytes for `port`, as `fill` writes it. Failure counts as a drop there.
    fn generate(
        &mut self,
        port: u16,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Option<()>,
    ) -> Option<I::Buffer> {
        self.own.generated += 1;
        let frame =
            self.io.allocate(len).and_then(|mut frame| fill(frame.frame_mut()).map(|()| frame));
        if frame.is_none() {
            self.own.ports[usize::from(port)].counters.drops.count(DropReason::NoBuffer);
        }
        frame
    }
}
