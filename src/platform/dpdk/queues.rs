//! The receive and transmit queues of a device of any kind.

use std::{os::fd::BorrowedFd, sync::Arc};

use super::{Mbuf, ethdev, limited::Limited, packet_reader, packet_socket::Socket, tap};
use crate::{base::io::Buffer, wire::offload};

pub(crate) enum RxQueue {
    Driver(ethdev::Rx),
    /// A driver that can pass on a local sender's unfinished checksums without saying so.
    UnfinishedChecksums(ethdev::Rx),
    Socket(Box<packet_reader::Reader>),
    Tap(tap::Reader),
}

pub(crate) enum TxQueue {
    Driver(ethdev::Tx),
    Socket(Arc<Socket>),
    Tap(Arc<tap::Queue>),
    Limited(Box<Limited>),
}

impl RxQueue {
    /// What becomes readable when a frame arrives. A DPDK driver can only be polled.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Driver(_) | Self::UnfinishedChecksums(_) => None,
            Self::Socket(reader) => reader.descriptor(),
            Self::Tap(reader) => Some(reader.descriptor()),
        }
    }

    /// Call it after waiting on the descriptor. A queue that then put off reading would end the next
    /// wait at once.
    pub fn on_wake(&mut self) {
        if let Self::Tap(reader) = self {
            reader.end_idle_gap();
        }
    }

    /// Puts up to a burst into the empty `frames`, which must have room for one.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        match self {
            Self::Driver(queue) => queue.receive(frames),
            Self::UnfinishedChecksums(queue) => {
                queue.receive(frames);
                for frame in frames {
                    offload::finish_checksum_if_unfinished(frame.frame_mut());
                }
            }
            Self::Socket(reader) => reader.receive(frames),
            Self::Tap(reader) => reader.receive(frames),
        }
    }
}

impl TxQueue {
    /// Sends from the front of `frames`, and leaves what the device does not accept.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Mbuf>) {
        self.transmit_first(frames.len(), frames);
    }

    /// The same for no more than `count` frames. A limited queue sets its own count.
    #[inline]
    pub(super) fn transmit_first(&mut self, count: usize, frames: &mut Vec<Mbuf>) {
        match self {
            Self::Driver(queue) => queue.transmit(count, frames),
            Self::Socket(socket) => socket.transmit(count, frames),
            Self::Tap(queue) => queue.transmit(count, frames),
            Self::Limited(limited) => limited.transmit(frames),
        }
    }

    /// Whether its frames go to Linux.
    #[inline]
    pub(super) fn is_to_kernel(&self) -> bool {
        match self {
            Self::Driver(_) => false,
            Self::Socket(_) | Self::Tap(_) => true,
            Self::Limited(limited) => matches!(limited.queue, Self::Socket(_)),
        }
    }
}
