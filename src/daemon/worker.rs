//! A worker thread: poll the devices, run the router, and sleep when there is nothing to do.

use std::num::NonZero;

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use crossbeam::channel::Receiver;

use super::backoff::{Backoff, Sleep, Watch};
use crate::{
    base::{io::BURST, units::Instant},
    config::Poll,
    platform::{
        dpdk::{self, DeviceIo, Mbuf, RxQueue},
        sleep::{Sleeper, WATCH_LIMIT},
    },
    router::Router,
};

/// How much longer than asked the kernel may make a worker's sleep. Its default of 50
/// microseconds would be half of the shortest sleep.
const TIMER_SLACK_NANOS: u64 = 1000;

/// Work that another thread has a worker do, since only the worker may touch its router.
pub(super) type Job = Box<dyn FnOnce(&mut Worker, Instant) + Send>;

pub(super) enum Command {
    /// Run between two bursts.
    Run(Job),
    Stop,
}

pub(super) struct Worker {
    pub core: usize,
    pub poll: Poll,
    pub router: Router<Mbuf>,
    /// The receive queues that this worker polls, each after the index of its port.
    pub rx: Vec<(usize, RxQueue)>,
    pub io: DeviceIo,
    pub commands: Receiver<Command>,
    /// The real time of [`Instant::START`].
    pub start: std::time::Instant,
}

impl Worker {
    /// Runs on the calling thread until it is told to stop.
    pub fn run(mut self, sleeper: &Sleeper) -> Result<()> {
        ensure!(
            core_affinity::set_for_current(CoreId { id: self.core }),
            "cannot run on core {}",
            self.core
        );
        dpdk::register_thread()?;
        rustix::thread::set_current_timer_slack(NonZero::new(TIMER_SLACK_NANOS))?;

        let start = self.start;
        let clock = || Instant::START + start.elapsed().into();
        let mut burst = Vec::with_capacity(BURST);
        let mut backoff = Backoff::default();
        loop {
            // The clock is read after the device, so that no frame seems to arrive early.
            let (mut arrival, mut frames) = (None, 0);
            for (port, queue) in &mut self.rx {
                queue.receive(&mut burst);
                if !burst.is_empty() {
                    frames += burst.len();
                    self.io.capture_received(*port, &burst);
                    self.router.receive(*port, &mut burst, &mut self.io, *arrival.insert(clock()));
                }
            }
            let now = arrival.unwrap_or_else(clock);
            let due = self.router.poll(&mut self.io, now);

            if !self.commands.is_empty() {
                match self.commands.try_recv() {
                    Ok(Command::Run(job)) => job(&mut self, now),
                    Ok(Command::Stop) => return Ok(()),
                    Err(_) => {}
                }
            } else if self.poll == Poll::Adaptive
                && let Some(Sleep { time, ends_with_frame }) = backoff
                    .pause_after(self.io.take_kernel_frames())
                    .or_else(|| backoff.sleep(frames, due, || self.watch(), now))
            {
                let descriptors = self.rx.iter().filter_map(|(_, queue)| queue.descriptor());
                sleeper.sleep(time.into(), descriptors.filter(|_| ends_with_frame));
                self.rx.iter_mut().for_each(|(_, queue)| queue.on_wake());
            }
        }
    }

    fn watch(&self) -> Watch {
        let has_descriptor = |(_, queue): &(_, RxQueue)| queue.descriptor().is_some();
        if self.rx.len() > WATCH_LIMIT || !self.rx.iter().all(has_descriptor) {
            Watch::Nothing
        } else if self.router.times_links() {
            Watch::TimedFrames
        } else {
            Watch::Frames
        }
    }
}
