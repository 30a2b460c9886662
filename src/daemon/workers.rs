//! The worker threads, as the rest of the process sees them.

use std::{
    any::Any,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use core_affinity::CoreId;
use crossbeam::channel::{self, Sender};
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use super::{
    control_socket::TIMEOUT,
    worker::{Command, Worker},
};
use crate::{
    base::units::Instant,
    config::Runtime,
    platform::{
        dpdk::{Device, DeviceIo, Mbuf, Pool},
        sleep::Sleeper,
    },
    router::Router,
};

/// The most commands that wait for one worker. A thread with a further one waits for room.
const COMMAND_BACKLOG: usize = 64;
/// How often the supervisor looks whether the workers have ended.
const JOIN_POLL: Duration = Duration::from_millis(1);

/// The workers' cores. An isolated core is usable although it is missing from the affinity mask
/// that a process starts with, so each core is checked by pinning a thread to it.
pub(super) fn cores(runtime: &Runtime) -> Result<Vec<usize>> {
    let mut cores = runtime.workers.clone();
    if cores.is_empty() {
        cores.extend(core_affinity::get_core_ids().unwrap_or_default().last().map(|core| core.id));
    }
    for &id in &cores {
        let is_usable = thread::spawn(move || core_affinity::set_for_current(CoreId { id })).join();
        ensure!(
            is_usable.unwrap_or(false),
            "runtime.workers names core {id}, which this process cannot run on"
        );
    }
    ensure!(!cores.is_empty(), "cannot tell which cores there are; set runtime.workers");
    Ok(cores)
}

/// Keeps the calling thread and those that it starts off the workers' `cores`, if it has others. On
/// the core of a worker that never sleeps, each of their wakes would hold packets up.
pub(super) fn leave_cores(cores: &[usize]) -> Result<()> {
    let mut others = sched_getaffinity(None)?;
    cores.iter().for_each(|&core| others.unset(core));
    if others.count() > 0 {
        sched_setaffinity(None, &others)?;
    }
    Ok(())
}

/// Sends commands to the workers. Any thread may use it.
pub(super) struct Workers {
    handles: Vec<Handle>,
    sleepers: Arc<[Sleeper]>,
}

struct Handle {
    core: usize,
    commands: Sender<Command>,
}

/// Tells whether the workers have ended, and why. Only the supervising thread has it.
pub(super) struct JoinHandles(Vec<JoinHandle<Result<()>>>);

impl JoinHandles {
    pub fn has_one_ended(&self) -> bool {
        self.0.iter().any(JoinHandle::is_finished)
    }

    /// Waits up to `timeout` for all workers to end. Returns whether they have.
    pub fn end_within(&self, timeout: Duration) -> bool {
        let start = std::time::Instant::now();
        while !self.0.iter().all(JoinHandle::is_finished) {
            if start.elapsed() > timeout {
                return false;
            }
            thread::sleep(JOIN_POLL);
        }
        true
    }

    /// Returns the first error or panic among the workers that have ended.
    pub fn join(self) -> Result<()> {
        let join = |thread: JoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|panic| Err(anyhow!("a worker panicked: {}", message_of(&*panic))))
        };
        self.0.into_iter().filter(JoinHandle::is_finished).map(join).fold(Ok(()), Result::and)
    }
}

/// The text that was given to `panic!`.
fn message_of(panic: &(dyn Any + Send)) -> &str {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

impl Workers {
    /// Runs each of `routers` on its core, with queues taken from the ports' `devices`.
    pub fn start(
        runtime: &Runtime,
        routers: impl IntoIterator<Item = (Router<Mbuf>, usize)>,
        pool: Pool,
        devices: &mut [Option<Device>],
    ) -> Result<(Self, JoinHandles)> {
        let mut routers: Vec<_> =
            routers.into_iter().map(|(router, core)| (router, core, Vec::new())).collect();
        // The receive queues of all ports go to the workers in turn, so that ports with a single
        // queue spread over the workers too.
        let queues = devices.iter_mut().enumerate().flat_map(|(port, device)| {
            device.iter_mut().flat_map(|device| device.rx.drain(..)).map(move |queue| (port, queue))
        });
        for (worker, queue) in (0..routers.len()).cycle().zip(queues) {
            routers[worker].2.push(queue);
        }

        let (mut handles, mut join_handles) = (Vec::new(), Vec::new());
        let sleepers = routers.iter().map(|_| Sleeper::new()).collect::<Result<Arc<[_]>, _>>()?;
        let start = std::time::Instant::now();
        for (index, (mut router, core, rx)) in routers.into_iter().enumerate() {
            if let Some(server) = router.detach_key_exchange() {
                thread::Builder::new().name(format!("handshake-{core}")).spawn(|| server.run())?;
            }
            let tx = devices
                .iter_mut()
                .enumerate()
                .map(|(port, device)| device.as_mut().filter(|_| router.sends_on(port))?.tx.pop());
            let io = DeviceIo::new(pool, tx.collect(), Arc::clone(&sleepers));
            let (sender, commands) = channel::bounded(COMMAND_BACKLOG);
            let worker = Worker { core, poll: runtime.poll, router, rx, io, commands, start };
            let (builder, sleepers) = (thread::Builder::new(), Arc::clone(&sleepers));
            let spawned = builder
                .name(format!("worker-{core}"))
                .spawn(move || worker.run(&sleepers[index]))?;
            handles.push(Handle { core, commands: sender });
            join_handles.push(spawned);
        }
        // A queue that no worker needs would keep its device open.
        devices.iter_mut().flatten().for_each(|device| device.tx.clear());
        Ok((Self { handles, sleepers }, JoinHandles(join_handles)))
    }

    pub fn len(&self) -> usize {
        self.handles.len()
    }

    /// Has each worker run `job` between two bursts, and returns the results.
    pub fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker, Instant) -> T + Send + Clone + 'static,
    ) -> Result<Vec<T>> {
        self.ask_each(std::iter::repeat(job), TIMEOUT)
    }

    /// Takes the queues of `port` from the workers, and drops them here.
    pub fn detach(&self, port: usize) -> Result<()> {
        let take = move |worker: &mut Worker, _| {
            let rx: Vec<_> = worker.rx.extract_if(.., |(own, _)| *own == port).collect();
            (rx, worker.io.replace_queue(port, None))
        };
        self.ask(take).map(drop)
    }

    /// Hands out the queues of the new `device` of `port`. The workers with the fewest receive
    /// queues get the new ones.
    pub fn attach(&self, port: usize, device: &mut Device) -> Result<()> {
        let mut loads = self.ask(|worker, _| worker.rx.len())?;
        let senders = self.ask(move |worker, _| worker.router.sends_on(port))?;
        let mut rx: Vec<_> = loads.iter().map(|_| Vec::new()).collect();
        for queue in device.rx.drain(..) {
            let idlest = (0..loads.len()).min_by_key(|&worker| loads[worker]).unwrap_or(0);
            loads[idlest] += 1;
            rx[idlest].push((port, queue));
        }
        let jobs = rx.into_iter().zip(senders).map(|(rx, sends)| {
            let tx = device.tx.pop_if(|_| sends);
            move |worker: &mut Worker, _| {
                worker.rx.extend(rx);
                worker.io.replace_queue(port, tx);
            }
        });
        self.ask_each(jobs, TIMEOUT)?;
        device.tx.clear();
        Ok(())
    }

    /// Fails if a worker does not answer within `timeout`.
    pub fn check_alive(&self, timeout: Duration) -> Result<()> {
        self.ask_each(std::iter::repeat(|_: &mut Worker, _| ()), timeout).map(drop)
    }

    /// Like [`Self::ask`], but each worker gets its own one of `jobs`.
    pub fn ask_each<T: Send + 'static>(
        &self,
        jobs: impl IntoIterator<Item = impl FnOnce(&mut Worker, Instant) -> T + Send + 'static>,
        timeout: Duration,
    ) -> Result<Vec<T>> {
        let silent =
            |handle: &Handle| format!("the worker on core {} does not answer", handle.core);
        let mut replies = Vec::new();
        for ((handle, sleeper), job) in self.handles.iter().zip(&*self.sleepers).zip(jobs) {
            let (reply, answer) = channel::bounded(1);
            let command =
                Command::Run(Box::new(move |worker, now| _ = reply.send(job(worker, now))));
            handle.commands.send_timeout(command, timeout).ok().with_context(|| silent(handle))?;
            sleeper.wake();
            replies.push((handle, answer));
        }
        replies
            .iter()
            .map(|(handle, answer)| {
                answer.recv_timeout(timeout).ok().with_context(|| silent(handle))
            })
            .collect()
    }

    /// Tells the workers to end. One that has ended already takes no command.
    pub fn stop(&self) {
        for (handle, sleeper) in self.handles.iter().zip(&*self.sleepers) {
            _ = handle.commands.send_timeout(Command::Stop, TIMEOUT);
            sleeper.wake();
        }
    }
}
