//! `lotka run`: open the devices, start the workers, answer requests, and stop on a signal.

use std::{
    sync::{Arc, Mutex, OnceLock, PoisonError},
    thread::{self, JoinHandle, Thread},
};

use anyhow::{Context, Error, Result, anyhow, ensure};
use core_affinity::CoreId;
use crossbeam::channel::{self, Sender};
use serde_json::Value;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::{Handle, Signals},
};

use super::{
    control::{PATIENCE, Request, Server},
    worker::{Command, Devices, Worker},
};
use crate::{
    config::{self, Config},
    dpdk::{self, Device, Mbuf, Pool},
    router::{Placement, Router, buffers_held},
    stats::Stats,
    units::{Instant, Rate},
};

/// Runs a router until SIGINT or SIGTERM, or until a worker fails.
pub(crate) fn run(config: Config) -> Result<()> {
    let cores = cores(&config)?;
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let server = Server::bind(&config.runtime.control_socket)?;
    let requests: Vec<_> = config.ports.iter().map(request).collect();
    let held = buffers_held(&config, cores.len());
    let (pool, mut devices) =
        dpdk::open_all(&requests, cores.len(), held, config.runtime.hugepages)?;
    for (port, device) in config.ports.iter().zip(&devices) {
        log::info!(
            "{}: {}, MAC {}, receive queues: {}",
            port.name,
            port.device,
            device.mac,
            device.rx.len()
        );
    }

    let (mailboxes, threads) =
        start_workers(&config, &cores, pool, &mut devices, &signals.handle())?;
    let daemon = Arc::new(Daemon { config, devices: Mutex::new(devices), mailboxes });
    let outcome = daemon.on_each_worker(|_, _| ()).and_then(|_| {
        let daemon = Arc::clone(&daemon);
        server.serve(move |request| daemon.answer(request))?;
        eprintln!("lotka is ready, on cores {cores:?}");
        signals.forever().next();
        Ok(())
    });

    // A worker that has already ended takes no command, and its join tells why.
    daemon.mailboxes.iter().for_each(|mailbox| _ = mailbox.send(Command::Stop));
    let join =
        |thread: JoinHandle<_>| thread.join().unwrap_or_else(|_| Err(anyhow!("a worker panicked")));
    let ends: Vec<_> = threads.into_iter().map(join).collect();
    daemon.devices.lock().unwrap_or_else(PoisonError::into_inner).clear();
    ends.into_iter().collect::<Result<()>>().and(outcome)
}

fn request(port: &config::Port) -> dpdk::Request<'_> {
    dpdk::Request {
        name: &port.name,
        kind: &port.device,
        mac: port.mac,
        mtu: port.mtu,
        queues: port.queues,
    }
}

/// The workers' cores. Isolated cores are not among those that a process starts with, so each
/// is tried.
fn cores(config: &Config) -> Result<Vec<usize>> {
    let mut cores = config.runtime.workers.clone();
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

/// Ends the wait for a signal when a worker ends, for whatever reason.
struct Alarm(Handle);

impl Drop for Alarm {
    fn drop(&mut self) {
        self.0.close();
    }
}

type Threads = Vec<JoinHandle<Result<()>>>;

fn start_workers(
    config: &Config,
    cores: &[usize],
    pool: Pool,
    devices: &mut [Device],
    signals: &Handle,
) -> Result<(Vec<Mailbox>, Threads)> {
    let ports = devices.iter().map(|device| (device.mac, device.tx.len() == cores.len())).collect();
    let routers =
        Router::workers(config, &Placement { workers: cores.len(), ports, seed: random_seed()? });

    // Dealt out in turn, so that single-queue ports spread over the workers too.
    let mut rx: Vec<Vec<_>> = cores.iter().map(|_| Vec::new()).collect();
    let queues = devices
        .iter_mut()
        .enumerate()
        .flat_map(|(port, device)| device.rx.drain(..).map(move |queue| (port, queue)));
    queues.enumerate().for_each(|(turn, queue)| rx[turn % cores.len()].push(queue));

    let (mut mailboxes, mut threads) = (Vec::new(), Vec::new());
    let (all_threads, start) = (Arc::new(OnceLock::new()), std::time::Instant::now());
    for ((router, rx), &core) in routers.into_iter().zip(rx).zip(cores) {
        let tx = devices
            .iter_mut()
            .enumerate()
            .map(|(port, device)| router.sends_on(port).then(|| device.tx.pop())?);
        let devices = Devices { pool, tx: tx.collect(), threads: Arc::clone(&all_threads) };
        let (sender, commands) = channel::bounded(64);
        let worker =
            Worker { core, poll: config.runtime.poll, router, rx, devices, commands, start };
        let alarm = Alarm(signals.clone());
        let thread = thread::Builder::new().name(format!("worker-{core}")).spawn(move || {
            let _alarm = alarm;
            worker.run()
        })?;
        mailboxes.push(Mailbox { sender, thread: thread.thread().clone() });
        threads.push(thread);
    }
    all_threads.get_or_init(|| threads.iter().map(|thread| thread.thread().clone()).collect());
    Ok((mailboxes, threads))
}

fn random_seed() -> Result<u64> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u64::from_ne_bytes(bytes))
}

struct Mailbox {
    sender: Sender<Command>,
    thread: Thread,
}

impl Mailbox {
    fn send(&self, command: Command) -> Result<()> {
        self.sender.send_timeout(command, PATIENCE).ok().context("a worker takes no commands")?;
        self.thread.unpark();
        Ok(())
    }
}

/// What control clients can reach.
struct Daemon {
    config: Config,
    devices: Mutex<Vec<Device>>,
    mailboxes: Vec<Mailbox>,
}

impl Daemon {
    fn on_each_worker<T: Send + 'static>(
        &self,
        job: impl Fn(&mut Router<Mbuf>, Instant) -> T + Send + Copy + 'static,
    ) -> Result<Vec<T>> {
        let (reply, replies) = channel::bounded(self.mailboxes.len());
        for mailbox in &self.mailboxes {
            let reply = reply.clone();
            mailbox.send(Command::Run(Box::new(move |router, now| {
                _ = reply.send(job(router, now))
            })))?;
        }
        drop(reply);
        self.mailboxes
            .iter()
            .map(|_| replies.recv_timeout(PATIENCE).context("a worker does not answer"))
            .collect()
    }

    fn answer(&self, request: Request) -> Result<Value> {
        match request {
            Request::Stats => Ok(serde_json::to_value(self.stats()?)?),
            Request::SetRate { port: name, bps } => {
                let (port, rate) =
                    (self.config.port_index(&name).map_err(Error::msg)?, Rate::from_bps(bps));
                let is_set = self
                    .on_each_worker(move |router, now| router.set_rate(port, rate, now))?
                    .contains(&true);
                ensure!(
                    is_set,
                    "port `{name}` has no shaper; give it a `rate` or a `pipeline` in the config"
                );
                log::debug!("{name}: the rate is now {rate}");
                Ok(Value::Null)
            }
        }
    }

    fn stats(&self) -> Result<Stats> {
        let mut stats = Stats::default();
        self.on_each_worker(|router, now| router.stats(now))?
            .into_iter()
            .for_each(|part| stats.merge(part));
        let devices = self.devices.lock().unwrap_or_else(PoisonError::into_inner);
        for (port, device) in self.config.ports.iter().zip(devices.iter()) {
            let (port, losses) =
                (stats.ports.entry(port.name.clone()).or_default(), device.losses());
            (port.rx_missed, port.tx_errors) = (losses.rx, losses.tx);
        }
        Ok(stats)
    }
}
