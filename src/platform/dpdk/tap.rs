//! A tap, which is an interface of Linux's with the router at its other end.
//!
//! DPDK's own driver for these takes no MTU above 1500.

use std::{
    ffi::c_int,
    fs::File,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::{fs::OFlags, io::Errno};

use super::{
    Mbuf, Pool,
    syscall::{os_result, request_for},
};
use crate::base::io::{BURST, Buffer};

/// An empty tap is not read again for this long. Otherwise a twin, which is nearly always empty,
/// would cost a busy worker a system call for each burst.
const IDLE_GAP: Duration = Duration::from_micros(50);

/// Opens a queue of the tap called `name`, with further `flags`. The tap is made if need be.
pub(super) fn attach(name: &str, flags: c_int) -> Result<OwnedFd> {
    let file = File::options().read(true).write(true).open("/dev/net/tun");
    let file = file.context("cannot open /dev/net/tun")?;
    rustix::fs::fcntl_setfl(&file, OFlags::NONBLOCK)?;
    let mut request = request_for(name);
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | flags) as i16;
    // SAFETY: this request reads and writes one `ifreq`.
    os_result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) })
        .with_context(|| {
            format!("cannot make the tap; if `{name}` exists, it must be a tap with `multi_queue`")
        })?;
    Ok(file.into())
}

/// One queue of a tap. The kernel spreads flows over the queues.
pub(crate) struct Queue {
    fd: OwnedFd,
    refused: AtomicU64,
}

impl Queue {
    pub(super) fn open(name: &str) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { fd: attach(name, libc::IFF_MULTI_QUEUE)?, refused: 0.into() }))
    }

    /// Whether somebody has deleted the tap.
    pub(super) fn is_gone(&self) -> bool {
        // SAFETY: this request writes one `ifreq`.
        unsafe { libc::ioctl(self.fd.as_raw_fd(), libc::TUNGETIFF, &mut request_for("")) < 0 }
    }

    /// The frames that the kernel did not take, as it does not while the tap is down.
    pub(super) fn refused(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }

    /// Sends up to `count` from the front of `frames`, and leaves what the kernel has no room for.
    pub(super) fn transmit(&self, count: usize, frames: &mut Vec<Mbuf>) {
        let is_done = |frame: &&Mbuf| match rustix::io::write(&self.fd, frame.frame()) {
            Ok(_) => true,
            Err(Errno::AGAIN | Errno::INTR) => false,
            Err(_) => {
                self.refused.fetch_add(1, Ordering::Relaxed);
                true
            }
        };
        let done = frames.iter().take(count).take_while(is_done).count();
        frames.drain(..done);
    }
}

pub(crate) struct Reader {
    queue: Arc<Queue>,
    pool: Pool,
    next_read: Instant,
}

impl Reader {
    pub(super) fn new(queue: Arc<Queue>, pool: Pool) -> Self {
        Self { queue, pool, next_read: Instant::now() }
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.queue.fd.as_fd()
    }

    pub(super) fn end_idle_gap(&mut self) {
        self.next_read = Instant::now();
    }

    /// Appends frames to `frames` until it holds a burst. One that is too large is cut short.
    pub(super) fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        let now = Instant::now();
        while now >= self.next_read
            && frames.len() < BURST
            && let Some(mut frame) = self.pool.allocate(self.pool.room())
        {
            match rustix::io::read(&self.queue.fd, frame.frame_mut()) {
                Ok(len) => {
                    frame.truncate(len);
                    frames.push(frame);
                }
                Err(_) => self.next_read = now + IDLE_GAP,
            }
        }
    }
}
