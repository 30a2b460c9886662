//! A transmit queue that leaves frames in the port's pipeline while its device has enough to send.

use super::{Mbuf, TxQueue};
use crate::{
    base::{
        io::Buffer,
        units::{Duration, Instant},
    },
    dataplane::queue::{DeviceLimit, LineBacklog},
};

/// How long a NIC's ring may take to drain. A worker that sleeps is back well within that.
const NIC_SPAN: Duration = Duration::from_millis(2);
/// The same for Linux's queues. USB and Wi-Fi drivers report sent frames milliseconds late, and
/// lose throughput if they are given less.
const KERNEL_SPAN: Duration = Duration::from_millis(8);

pub(crate) struct Limited {
    pub(super) queue: TxQueue,
    limit: DeviceLimit,
    line: LineBacklog,
    start: std::time::Instant,
}

fn bytes(frames: &[Mbuf]) -> u64 {
    frames.iter().map(|frame| frame.frame().len() as u64).sum()
}

impl Limited {
    pub(super) fn new(queue: TxQueue) -> Self {
        let span = if matches!(queue, TxQueue::Socket(_)) { KERNEL_SPAN } else { NIC_SPAN };
        let (limit, line) = (DeviceLimit::new(span), LineBacklog::default());
        Self { queue, limit, line, start: std::time::Instant::now() }
    }

    /// Sends from the front of `frames`, and leaves what is beyond the limit or is not accepted.
    pub(super) fn transmit(&mut self, frames: &mut Vec<Mbuf>) {
        let (now, mut waiting) = (Instant::START + self.start.elapsed().into(), bytes(frames));
        while !frames.is_empty() {
            if self.limit.is_stale(waiting, now) {
                let backlog = self.backlog(now);
                self.limit.update(backlog, now);
            }
            let (mut room, before) = (self.limit.room(), frames.len());
            let starts_in_room = |frame: &&Mbuf| {
                let rest = room.saturating_sub(frame.frame().len() as u64);
                std::mem::replace(&mut room, rest) > 0
            };
            let allowed = frames.iter().take_while(starts_in_room).count();
            self.queue.transmit_first(allowed, frames);
            let sent = before - frames.len();
            if sent == 0 {
                return;
            }
            let sent_bytes = waiting - bytes(frames);
            self.limit.add(sent_bytes);
            self.line.add(sent, sent_bytes);
            waiting -= sent_bytes;
        }
    }

    /// The bytes that the device still holds, as far as that can be told.
    fn backlog(&mut self, now: Instant) -> u64 {
        match &self.queue {
            TxQueue::Socket(socket) => socket.backlog(),
            TxQueue::Driver(nic) => self.line.at(nic.link_speed(), now),
            _ => 0,
        }
    }
}
