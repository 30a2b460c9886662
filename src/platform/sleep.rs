//! A worker's sleep, which ends after a time, when a descriptor can be read, or when another thread
//! wakes it.

use std::{
    io,
    os::fd::{BorrowedFd, OwnedFd},
    sync::atomic::{AtomicU8, Ordering::AcqRel},
    time::Duration,
};

use arrayvec::ArrayVec;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// The most descriptors that one sleep watches.
pub(crate) const WATCH_LIMIT: usize = 128;

const AWAKE: u8 = 0;
const WOKEN: u8 = 1;
const ASLEEP: u8 = 2;

/// For one thread. Waking it takes a system call only while it sleeps.
#[repr(align(128))]
pub(crate) struct Sleeper {
    state: AtomicU8,
    event: OwnedFd,
}

impl Sleeper {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { state: AWAKE.into(), event })
    }

    /// Ends the present sleep, or else the next.
    #[inline]
    pub fn wake(&self) {
        if self.state.swap(WOKEN, AcqRel) == ASLEEP {
            _ = rustix::io::write(&self.event, &1_u64.to_ne_bytes());
        }
    }

    /// Sleeps for at most `time`. Descriptors beyond the limit are not `watched`.
    pub fn sleep<'a>(&'a self, time: Duration, watched: impl Iterator<Item = BorrowedFd<'a>>) {
        if self.state.swap(ASLEEP, AcqRel) == AWAKE {
            let mut all = ArrayVec::<_, { WATCH_LIMIT + 1 }>::new();
            all.push(PollFd::new(&self.event, PollFlags::IN));
            all.extend(
                watched.take(WATCH_LIMIT).map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)),
            );
            // A signal only ends the sleep early.
            _ = poll(&mut all, Some(&Timespec::try_from(time).unwrap_or_default()));
            if !all[0].revents().is_empty() {
                _ = rustix::io::read(&self.event, &mut [0; 8]);
            }
        }
        self.state.swap(AWAKE, AcqRel);
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Write, iter, os::fd::AsFd, os::unix::net::UnixStream, sync::mpsc, thread};

    use super::*;

    #[test]
    fn no_wake_is_lost_and_a_readable_descriptor_ends_a_sleep() {
        const FOR_EVER: Duration = Duration::from_secs(3600);
        let sleeper = &*Box::leak(Box::new(Sleeper::new().unwrap()));
        let ((work, todo), (report, done)) = (mpsc::channel(), mpsc::channel());
        let (mut writer, reader) = UnixStream::pair().unwrap();
        thread::spawn(move || {
            for _ in 0..10_000 {
                while todo.try_recv().is_err() {
                    sleeper.sleep(FOR_EVER, iter::empty());
                }
                report.send(()).unwrap();
            }
            (0..3).for_each(|_| sleeper.sleep(FOR_EVER, iter::once(reader.as_fd())));
            report.send(()).unwrap();
        });
        for _ in 0..10_000 {
            work.send(()).unwrap();
            sleeper.wake();
            done.recv_timeout(Duration::from_secs(20)).unwrap();
        }
        assert!(done.recv_timeout(Duration::from_millis(20)).is_err());
        writer.write_all(b"x").unwrap();
        done.recv_timeout(Duration::from_secs(20)).unwrap();
    }
}
