//! The event loop. A link only delays: capacity and queues belong to the routers' ports.

use std::collections::VecDeque;

use super::frame::{Clock, Frame};
use crate::{
    heap::IndexedHeap,
    io::{Buffer, HeapBuffer, Io},
    router::Router,
    units::{Duration, Instant},
    wire::{
        ethernet,
        ip::{self, Ecn},
    },
};

/// A node with one port, number 0, that makes or takes traffic.
pub(crate) trait Host {
    fn receive(&mut self, frame: Frame, io: &mut impl Io<Buffer = Frame>, now: Instant);

    /// Sends what is due, and returns when to call again. Also called after every frame.
    fn poll(&mut self, io: &mut impl Io<Buffer = Frame>, now: Instant) -> Instant;

    /// Whether the router that it is attached to has made room for it to send.
    fn is_unblocked(&self) -> bool {
        false
    }
}

/// What has entered the bottleneck's wires.
#[derive(Clone, Copy, Default)]
pub(super) struct Passage {
    pub frames: u64,
    pub marked: u64,
    /// The sum of their waits at the port.
    pub waited: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeId(usize);

enum Node<H> {
    /// With the host that runs on the same machine, if any.
    Router(Box<Router<Frame>>, Option<NodeId>),
    Host(H),
}

/// One direction of a link.
struct Wire {
    to: (NodeId, usize),
    delay: Duration,
    is_bottleneck: bool,
    frames: VecDeque<(Instant, Frame)>,
}

/// The links, as the node that is running sees them.
struct Links {
    wires: Vec<Wire>,
    /// For each node and port, the wire that leaves it.
    leaving: Vec<Vec<Option<usize>>>,
    /// When each wire next delivers.
    arrivals: IndexedHeap<Instant>,
    running: NodeId,
    clock: Clock,
    passage: Passage,
}

impl Io for Links {
    type Buffer = Frame;

    fn allocate(&mut self, len: usize) -> Option<Frame> {
        Some(HeapBuffer::zeroed(len).into())
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<Frame>) {
        let Some(&Some(index)) = self.leaving[self.running.0].get(port) else {
            return frames.clear();
        };
        let (now, wire) = (self.clock.get(), &mut self.wires[index]);
        if wire.frames.is_empty() && !frames.is_empty() {
            self.arrivals.set(index, now + wire.delay);
        }
        for mut frame in frames.drain(..) {
            let waited = frame.end_wait(now);
            if wire.is_bottleneck {
                let ecn = Ecn::of(ip::traffic_class(ethernet::payload(frame.frame())));
                frame.at_bottleneck = frame.at_bottleneck + waited;
                self.passage.frames += 1;
                self.passage.marked += u64::from(ecn == Ecn::Ce);
                self.passage.waited = self.passage.waited + waited;
            }
            wire.frames.push_back((now + wire.delay, frame));
        }
    }
}

pub(crate) struct Network<H> {
    nodes: Vec<Node<H>>,
    links: Links,
    polls: IndexedHeap<Instant>,
    burst: Vec<Frame>,
    hops: u64,
}

impl<H: Host> Network<H> {
    /// The most nodes, and the most links.
    pub const LIMIT: usize = 4096;

    pub fn new() -> Self {
        let links = Links {
            wires: Vec::new(),
            leaving: Vec::new(),
            arrivals: IndexedHeap::new(2 * Self::LIMIT),
            running: NodeId(0),
            clock: Clock::default(),
            passage: Passage::default(),
        };
        Self {
            nodes: Vec::new(),
            links,
            polls: IndexedHeap::new(Self::LIMIT),
            burst: Vec::new(),
            hops: 0,
        }
    }

    pub fn now(&self) -> Instant {
        self.links.clock.get()
    }

    pub(super) fn clock(&self) -> &Clock {
        &self.links.clock
    }

    pub(super) fn passage(&self) -> Passage {
        self.links.passage
    }

    /// How often a frame has crossed a link that has a delay.
    pub(super) fn hops(&self) -> u64 {
        self.hops
    }

    pub fn add_router(&mut self, router: Router<Frame>) -> NodeId {
        self.add(Node::Router(router.into(), None))
    }

    pub fn add_host(&mut self, host: H) -> NodeId {
        self.add(Node::Host(host))
    }

    fn add(&mut self, node: Node<H>) -> NodeId {
        self.polls.set(self.nodes.len(), self.now());
        self.nodes.push(node);
        self.links.leaving.push(Vec::new());
        NodeId(self.nodes.len() - 1)
    }

    /// Joins two (node, port) pairs by a link that takes `delay` each way.
    pub fn connect(&mut self, a: (NodeId, usize), b: (NodeId, usize), delay: Duration) {
        self.add_wire(a, b, delay, false);
        self.add_wire(b, a, delay, false);
    }

    /// Adds one direction of a link.
    pub(super) fn add_wire(
        &mut self,
        (NodeId(node), port): (NodeId, usize),
        to: (NodeId, usize),
        delay: Duration,
        is_bottleneck: bool,
    ) {
        let ports = &mut self.links.leaving[node];
        ports.resize(ports.len().max(port + 1), None);
        ports[port] = Some(self.links.wires.len());
        self.links.wires.push(Wire { to, delay, is_bottleneck, frames: VecDeque::new() });
    }

    /// Puts `host` on the same machine as `router`, behind its `port`.
    pub(super) fn attach(&mut self, host: H, router: NodeId, port: usize) {
        let host = self.add_host(host);
        self.connect((host, 0), (router, port), Duration::ZERO);
        if let Node::Router(_, attached) = &mut self.nodes[router.0] {
            *attached = Some(host);
        }
    }

    /// The router at `id`, without any effect on the simulation.
    pub(super) fn inspect(&self, id: NodeId) -> Option<&Router<Frame>> {
        match &self.nodes[id.0] {
            Node::Router(router, _) => Some(router),
            Node::Host(_) => None,
        }
    }

    /// Runs every event up to and including `end`.
    pub fn run_until(&mut self, end: Instant) {
        let next = |heap: &IndexedHeap<Instant>| heap.peek().unwrap_or((Instant::NEVER, 0));
        loop {
            let ((arrival, wire), (poll, node)) = (next(&self.links.arrivals), next(&self.polls));
            if arrival.min(poll) > end {
                break;
            }
            self.links.clock.set(self.now().max(arrival.min(poll)));
            let node = if arrival <= poll { self.deliver(wire) } else { NodeId(node) };
            self.poll(node);
        }
        self.links.clock.set(self.now().max(end));
    }

    /// Hands the first frame on a wire to the node at its end, and returns that node.
    fn deliver(&mut self, index: usize) -> NodeId {
        let (now, wire) = (self.now(), &mut self.links.wires[index]);
        let ((id, port), first) = (wire.to, wire.frames.pop_front());
        self.links.arrivals.set(index, wire.frames.front().map_or(Instant::NEVER, |&(at, _)| at));
        self.hops += u64::from(wire.delay != Duration::ZERO);
        self.links.running = id;
        let Some((_, mut frame)) = first else { return id };
        match &mut self.nodes[id.0] {
            Node::Router(router, _) => {
                frame.begin_wait(now);
                self.burst.push(frame);
                router.receive(port, &mut self.burst, &mut self.links, now);
            }
            Node::Host(host) => host.receive(frame, &mut self.links, now),
        }
        id
    }

    fn poll(&mut self, id: NodeId) {
        let now = self.now();
        self.links.running = id;
        let (due, attached) = match &mut self.nodes[id.0] {
            Node::Router(router, attached) => (router.poll(&mut self.links, now), *attached),
            Node::Host(host) => (host.poll(&mut self.links, now), None),
        };
        if self.polls.key(id.0) != Some(due) {
            self.polls.set(id.0, due);
        }
        if let Some(NodeId(index)) = attached
            && matches!(&self.nodes[index], Node::Host(host) if host.is_unblocked())
        {
            self.polls.set(index, now);
        }
    }
}

#[cfg(test)]
impl<H: Host> Network<H> {
    /// The router at `id`, which is polled afterwards in case it was changed.
    pub fn router(&mut self, id: NodeId) -> &mut Router<Frame> {
        match self.touch(id) {
            Node::Router(router, _) => router,
            Node::Host(_) => panic!("{id:?} is a host"),
        }
    }

    /// The host at `id`, which is polled afterwards in case it was changed.
    pub fn host(&mut self, id: NodeId) -> &mut H {
        match self.touch(id) {
            Node::Host(host) => host,
            Node::Router(..) => panic!("{id:?} is a router"),
        }
    }

    fn touch(&mut self, id: NodeId) -> &mut Node<H> {
        self.polls.set(id.0, self.now());
        &mut self.nodes[id.0]
    }
}
