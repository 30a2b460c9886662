//! The [`Io`] of real devices, which the router's workers and `lotka-pktgen` both send through.

use std::sync::Arc;

use super::{Mbuf, Pool, TxQueue};
use crate::{
    base::io::{BURST, Io},
    platform::{
        capture::{self, CapturePoint, Direction},
        sleep::Sleeper,
    },
};

/// One thread's access to the buffer pool and to the ports' transmit queues.
pub(crate) struct DeviceIo {
    pool: Pool,
    /// `None` for the ports that only another worker sends on, or whose device is absent.
    tx: Vec<Option<TxQueue>>,
    workers: Arc<[Sleeper]>,
    /// The captures that are running.
    captures: Vec<CapturePoint>,
    /// The frames that the kernel has taken since they were last asked for.
    to_kernel: usize,
}

impl DeviceIo {
    pub fn new(pool: Pool, tx: Vec<Option<TxQueue>>, workers: Arc<[Sleeper]>) -> Self {
        Self { pool, tx, workers, captures: Vec::new(), to_kernel: 0 }
    }

    /// The number of frames that Linux has taken since the last call.
    #[inline]
    pub fn take_kernel_frames(&mut self) -> usize {
        std::mem::take(&mut self.to_kernel)
    }

    /// Gives `port` another transmit queue or none, and returns the one that it had.
    pub fn replace_queue(&mut self, port: usize, queue: Option<TxQueue>) -> Option<TxQueue> {
        std::mem::replace(&mut self.tx[port], queue)
    }

    /// Returns false, and does not start the capture, if too many are running.
    pub fn add_capture(&mut self, point: CapturePoint) -> bool {
        self.captures.retain(CapturePoint::is_live);
        (self.captures.len() < capture::LIMIT).then(|| self.captures.push(point)).is_some()
    }

    /// Copies `frames`, which have just arrived on `port`, for any capture on that port.
    #[inline]
    pub fn capture_received(&mut self, port: usize, frames: &[Mbuf]) {
        if !self.captures.is_empty() {
            self.copy_received(port, frames);
        }
    }

    #[cold]
    fn copy_received(&mut self, port: usize, frames: &[Mbuf]) {
        self.captures.retain(CapturePoint::is_live);
        for point in self.captures.iter().filter(|point| point.port == port) {
            point.commit(point.copy(frames, Direction::Inbound), frames.len());
        }
    }

    /// Frames must be copied before the device owns them, but only those that it accepts belong
    /// in the capture.
    #[cold]
    fn copy_and_transmit(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        self.captures.retain(CapturePoint::is_live);
        let Some(queue) = &mut self.tx[port] else { return };
        while !frames.is_empty() {
            // One burst is copied at a time, so that few copies are wasted if the device is full.
            let mut burst: Vec<_> = frames.drain(..frames.len().min(BURST)).collect();
            let points = self.captures.iter().filter(|point| point.port == port);
            let copies: Vec<_> =
                points.map(|point| (point, point.copy(&burst, Direction::Outbound))).collect();
            let offered = burst.len();
            queue.transmit(&mut burst);
            for (point, copies) in copies {
                point.commit(copies, offered - burst.len());
            }
            if !burst.is_empty() {
                frames.splice(..0, burst);
                break;
            }
        }
    }
}

impl Io for DeviceIo {
    type Buffer = Mbuf;

    #[inline]
    fn allocate(&mut self, len: usize) -> Option<Mbuf> {
        self.pool.allocate(len)
    }

    #[inline]
    fn transmit(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        let offered = frames.len();
        if !self.captures.is_empty() {
            self.copy_and_transmit(port, frames);
        } else if let Some(queue) = &mut self.tx[port] {
            queue.transmit(frames);
        }
        if self.tx[port].as_ref().is_some_and(TxQueue::is_to_kernel) {
            self.to_kernel += offered - frames.len();
        }
    }

    #[inline]
    fn wake(&mut self, worker: usize) {
        self.workers[worker].wake();
    }
}
