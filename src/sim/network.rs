//! The event loop. A link only delays: capacity and queues belong to the routers' ports.

use std::collections::VecDeque;

use crate::{
    heap::IndexedHeap,
    io::{Buffer, HeapBuffer, Io},
    router::Router,
    units::{Duration, Instant},
};

/// A frame in the network. It keeps its history through a loop's wrapping and unwrapping.
pub(crate) struct Frame {
    buffer: HeapBuffer,
    /// When it entered the node that has it.
    entered: Instant,
    /// The time that it has spent in routers.
    pub queued: Duration,
}

impl From<HeapBuffer> for Frame {
    fn from(buffer: HeapBuffer) -> Self {
        Self { buffer, entered: Instant::NEVER, queued: Duration::ZERO }
    }
}

impl Buffer for Frame {
    fn frame(&self) -> &[u8] {
        self.buffer.frame()
    }

    fn frame_mut(&mut self) -> &mut [u8] {
        self.buffer.frame_mut()
    }

    fn prepend(&mut self, count: usize) -> bool {
        self.buffer.prepend(count)
    }

    fn strip(&mut self, count: usize) {
        self.buffer.strip(count);
    }

    fn truncate(&mut self, len: usize) {
        self.buffer.truncate(len);
    }
}

/// A node with one port, number 0, that makes or takes traffic.
pub(crate) trait Host {
    fn receive(&mut self, frame: Frame, io: &mut impl Io<Buffer = Frame>, now: Instant);

    /// Sends what is due, and returns when to call again. Also called after every frame.
    fn poll(&mut self, io: &mut impl Io<Buffer = Frame>, now: Instant) -> Instant;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeId(usize);

enum Node<H> {
    Router(Box<Router<Frame>>),
    Host(H),
}

/// One direction of a link.
struct Wire {
    to: (NodeId, usize),
    delay: Duration,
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
    now: Instant,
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
        let wire = &mut self.wires[index];
        if wire.frames.is_empty() && !frames.is_empty() {
            self.arrivals.set(index, self.now + wire.delay);
        }
        for mut frame in frames.drain(..) {
            frame.queued = frame.queued + (self.now - frame.entered);
            wire.frames.push_back((self.now + wire.delay, frame));
        }
    }
}

pub(crate) struct Network<H> {
    nodes: Vec<Node<H>>,
    links: Links,
    polls: IndexedHeap<Instant>,
    burst: Vec<Frame>,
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
            now: Instant::START,
        };
        Self { nodes: Vec::new(), links, polls: IndexedHeap::new(Self::LIMIT), burst: Vec::new() }
    }

    pub fn now(&self) -> Instant {
        self.links.now
    }

    pub fn add_router(&mut self, router: Router<Frame>) -> NodeId {
        self.add(Node::Router(router.into()))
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
        for ((NodeId(node), port), to) in [(a, b), (b, a)] {
            let ports = &mut self.links.leaving[node];
            ports.resize(ports.len().max(port + 1), None);
            ports[port] = Some(self.links.wires.len());
            self.links.wires.push(Wire { to, delay, frames: VecDeque::new() });
        }
    }

    /// The router at `id`, which is polled afterwards in case it was changed.
    pub fn router(&mut self, id: NodeId) -> &mut Router<Frame> {
        match self.touch(id) {
            Node::Router(router) => router,
            Node::Host(_) => panic!("{id:?} is a host"),
        }
    }

    /// The host at `id`, which is polled afterwards in case it was changed.
    pub fn host(&mut self, id: NodeId) -> &mut H {
        match self.touch(id) {
            Node::Host(host) => host,
            Node::Router(_) => panic!("{id:?} is a router"),
        }
    }

    fn touch(&mut self, id: NodeId) -> &mut Node<H> {
        self.polls.set(id.0, self.now());
        &mut self.nodes[id.0]
    }

    /// Runs every event up to and including `end`.
    pub fn run_until(&mut self, end: Instant) {
        let next = |heap: &IndexedHeap<Instant>| heap.peek().unwrap_or((Instant::NEVER, 0));
        loop {
            let ((arrival, wire), (poll, node)) = (next(&self.links.arrivals), next(&self.polls));
            if arrival.min(poll) > end {
                break;
            }
            self.links.now = self.now().max(arrival.min(poll));
            let node = if arrival <= poll { self.deliver(wire) } else { NodeId(node) };
            self.poll(node);
        }
        self.links.now = self.now().max(end);
    }

    /// Hands the first frame on a wire to the node at its end, and returns that node.
    fn deliver(&mut self, index: usize) -> NodeId {
        let (now, wire) = (self.links.now, &mut self.links.wires[index]);
        let ((id, port), first) = (wire.to, wire.frames.pop_front());
        self.links.arrivals.set(index, wire.frames.front().map_or(Instant::NEVER, |&(at, _)| at));
        self.links.running = id;
        let Some((_, mut frame)) = first else { return id };
        match &mut self.nodes[id.0] {
            Node::Router(router) => {
                frame.entered = now;
                self.burst.push(frame);
                router.receive(port, &mut self.burst, &mut self.links, now);
            }
            Node::Host(host) => {
                frame.entered = Instant::NEVER;
                host.receive(frame, &mut self.links, now);
            }
        }
        id
    }

    fn poll(&mut self, id: NodeId) {
        let now = self.now();
        self.links.running = id;
        let due = match &mut self.nodes[id.0] {
            Node::Router(router) => router.poll(&mut self.links, now),
            Node::Host(host) => host.poll(&mut self.links, now),
        };
        self.polls.set(id.0, due);
    }
}
