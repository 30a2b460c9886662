//! The steps that only one worker may take, and the queues in which others hand them over.

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;

use crate::{
    base::io::Burst,
    dataplane::{pipeline::Origin, route::Neighbor, subscribers::Lookup},
};

/// The worker that runs ARP and NDP.
pub(super) const DISCOVERY_WORKER: usize = 0;
/// The most batches that can wait for one worker.
pub(super) const INBOX_BATCHES: usize = 128;
/// How often the task may change within a batch.
const TASKS_PER_BATCH: usize = 16;

/// A step that needs state which one worker owns.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Task {
    /// Take a frame that arrived on a port which steers hosts, or has an ingress stage.
    Inspect { port: u16 },
    /// Queue a frame that arrived on `port` for its subscriber, whose circuit `worker` owns.
    Shape { port: u16, lookup: Lookup, worker: u8 },
    /// Queue a frame on a port.
    Transmit { port: u16, origin: Origin },
    /// Send a frame ahead of the port's queue.
    Expedite { port: u16 },
    /// Hold a frame until the MAC of its next hop is known.
    Resolve { neighbor: Neighbor, origin: Origin },
    /// Handle an ARP or NDP message that arrived on a port.
    Discover { port: u16 },
    /// Queue a packet at a loop's sender.
    EnterLoop { slot: u16, origin: Origin },
    /// Handle a message from a loop's peer, which arrived on `port`.
    LeaveLoop { slot: u16, port: u16 },
}

/// Up to a burst of frames on their way to another worker.
pub(super) struct Batch<B> {
    /// Each task, and how many of the frames in a row it is for.
    tasks: ArrayVec<(Task, u8), TASKS_PER_BATCH>,
    frames: Burst<B>,
}

/// The batches that wait for one worker.
pub(super) type Inbox<B> = ArrayQueue<Batch<B>>;

impl<B> Default for Batch<B> {
    fn default() -> Self {
        Self { tasks: ArrayVec::new(), frames: Burst::new() }
    }
}

impl<B> Batch<B> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }

    #[inline]
    pub fn frames(&self) -> &[B] {
        &self.frames
    }

    #[inline]
    pub fn has_room_for(&self, frames: usize) -> bool {
        !self.tasks.is_full() && self.frames.remaining_capacity() >= frames
    }

    /// Takes all `frames`, for which there must be room.
    #[inline]
    pub fn push(&mut self, task: Task, frames: &mut Burst<B>) {
        match self.tasks.last_mut() {
            Some((last, count)) if *last == task => *count += frames.len() as u8,
            _ => self.tasks.push((task, frames.len() as u8)),
        }
        self.frames.extend(frames.drain(..));
    }

    /// Calls `perform` with each task and its frames, in order.
    #[inline]
    pub fn for_each(self, mut perform: impl FnMut(Task, &mut Burst<B>)) {
        let mut frames = self.frames.into_iter();
        for (task, count) in self.tasks {
            perform(task, &mut frames.by_ref().take(count.into()).collect());
        }
    }
}
