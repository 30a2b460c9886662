//! Getting a packet to the worker that owns its next step.

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;

use super::{Pass, RESOLVER_WORKER, Shared, port::RETRY};
use crate::{
    io::{BURST, Io},
    pipeline::Origin,
    route::NextHop,
    stats::DropReason,
    units::Instant,
};

/// The bursts that can wait for one worker, and how many of them it takes in one poll.
pub(super) const INBOX_BURSTS: usize = 256;
const BURSTS_PER_POLL: usize = 4;

/// A step that only one worker can take.
#[derive(Clone, Copy)]
pub(super) enum Task {
    /// Take a frame that arrived on a port whose pipeline steers hosts.
    Steer {
        port: u16,
    },
    Transmit {
        port: u16,
        origin: Origin,
    },
    /// Transmit ahead of the port's queue.
    Expedite {
        port: u16,
    },
    Resolve {
        hop: NextHop,
        origin: Origin,
    },
    /// Handle ARP or NDP.
    Discover {
        port: u16,
    },
    EnterLoop {
        index: u16,
        origin: Origin,
    },
    /// Handle a message from the loop's peer, which arrived on `port`.
    LeaveLoop {
        index: u16,
        port: u16,
    },
}

type Burst<B> = ArrayVec<(Task, B), BURST>;
pub(super) type Inbox<B> = ArrayQueue<Burst<B>>;

/// The bursts that one worker is gathering for each of the others.
pub(super) struct Outgoing<B> {
    bursts: Vec<Burst<B>>,
    /// Frames handed to others, less frames taken from them.
    balance: i64,
}

impl<B> Outgoing<B> {
    pub fn new(workers: usize) -> Self {
        Self { bursts: (0..workers).map(|_| Burst::new()).collect(), balance: 0 }
    }

    pub fn balance(&self) -> i64 {
        self.balance
    }
}

impl Task {
    /// The worker that must do this, if it matters, and the port on which a drop counts.
    #[inline(always)]
    fn place<B>(self, shared: &Shared<B>) -> (Option<usize>, u16) {
        match self {
            Self::Steer { port } | Self::Transmit { port, .. } | Self::Expedite { port } => {
                (shared.port_owners[usize::from(port)], port)
            }
            Self::Discover { port }
            | Self::Resolve {
                hop: NextHop::Gateway { port, .. } | NextHop::OnLink { port }, ..
            } => (Some(RESOLVER_WORKER), port),
            Self::Resolve { .. } => (None, 0),
            Self::EnterLoop { index, .. } | Self::LeaveLoop { index, .. } => {
                let plan = &shared.loops[usize::from(index)];
                (Some(plan.owner), plan.port)
            }
        }
    }
}

impl<I: Io> Pass<'_, I> {
    /// Does `task` with `frame`, or hands both to the worker that can.
    #[inline(always)]
    pub(super) fn dispatch(&mut self, task: Task, frame: I::Buffer) {
        match task.place(self.shared) {
            (Some(owner), port) if owner != self.own.worker => {
                self.hand_off(owner, task, frame, port)
            }
            _ => self.perform(task, frame),
        }
    }

    #[inline(always)]
    fn perform(&mut self, task: Task, frame: I::Buffer) {
        match task {
            Task::Steer { port } => self.steer(frame, port),
            Task::Transmit { port, origin } => {
                self.own.ports[usize::from(port)].push(frame, origin, self.now)
            }
            Task::Expedite { port } => self.own.ports[usize::from(port)].push_urgent(frame),
            Task::Resolve { hop, origin } => self.resolve(frame, hop, origin),
            Task::Discover { port } => self.discover(frame, port),
            Task::EnterLoop { index, origin } => self.enter_loop(frame, index, origin),
            Task::LeaveLoop { index, port } => self.leave_loop(frame, index, port),
        }
    }

    #[inline(never)]
    fn hand_off(&mut self, worker: usize, task: Task, frame: I::Buffer, port: u16) {
        if self.own.outgoing.bursts[worker].is_full() && !self.flush_to(worker) {
            return self.discard(frame, port, DropReason::HandoffFull);
        }
        self.own.outgoing.bursts[worker].push((task, frame));
        self.own.outgoing.balance += 1;
    }

    /// Returns false if the worker's inbox is full, in which case the burst stays here.
    fn flush_to(&mut self, worker: usize) -> bool {
        let burst = &mut self.own.outgoing.bursts[worker];
        let refused = self.shared.inboxes[worker].push(burst.take()).err();
        self.io.wake(worker);
        refused.map(|refused| *burst = refused).is_none()
    }

    /// Passes on what was gathered, and returns when to try again.
    #[inline]
    pub(super) fn flush_handoffs(&mut self) -> Instant {
        let mut due = Instant::NEVER;
        for worker in 0..self.own.outgoing.bursts.len() {
            if !self.own.outgoing.bursts[worker].is_empty() && !self.flush_to(worker) {
                due = self.now + RETRY;
            }
        }
        due
    }

    /// Does what other workers have handed over, and returns when to look again.
    #[inline]
    pub(super) fn accept_handoffs(&mut self) -> Instant {
        let inbox = &self.shared.inboxes[self.own.worker];
        if inbox.is_empty() {
            return Instant::NEVER;
        }
        for burst in std::iter::from_fn(|| inbox.pop()).take(BURSTS_PER_POLL) {
            self.own.outgoing.balance -= burst.len() as i64;
            burst.into_iter().for_each(|(task, frame)| self.perform(task, frame));
        }
        self.now
    }
}
