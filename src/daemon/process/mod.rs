//! `lotka run`: open the devices, start the workers, and watch over them until a signal.

mod links;
#[cfg(test)]
mod tests;

use std::{
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use self::links::Links;
use super::{
    control_socket::Server,
    metrics::MetricsServer,
    notify::{State, notify},
    state::Daemon,
    twins::Twins,
    workers::{self, JoinHandles},
};
use crate::{
    config::{Config, Poll},
    platform::logs,
};

/// How often signals, workers and links are looked at.
const TICK: Duration = Duration::from_millis(20);
/// How long the workers may take to answer for the first time.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the workers must show that they are alive, and how long each may take to.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A worker that misses this many heartbeats in a row is taken to be stuck.
const MISSED_HEARTBEAT_LIMIT: u32 = 5;

/// Runs the router that `path` describes until SIGINT or SIGTERM, or until a worker fails.
pub(crate) fn run(path: &Path, config: Config) -> Result<()> {
    Process::start(path, config)?.run()
}

/// A router whose workers are running, but which serves no clients yet.
struct Process {
    daemon: Arc<Daemon>,
    threads: JoinHandles,
    cores: Vec<usize>,
    signals: Signals,
    server: Server,
    metrics: Option<MetricsServer>,
}

impl Process {
    /// The sockets are bound first, so that a second router with the same config fails before it
    /// touches a device.
    fn start(path: &Path, config: Config) -> Result<Self> {
        let cores = workers::cores(&config.runtime)?;
        if config.runtime.poll == Poll::Busy {
            workers::leave_cores(&cores)?;
        }
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let server = Server::bind(&config.runtime.control_socket)?;
        let metrics = MetricsServer::bind(config.runtime.metrics)?;
        Twins::check_names(&config.ports)?;
        let (daemon, threads) = Daemon::start(std::path::absolute(path)?, config, &cores)?;
        Ok(Self { daemon: Arc::new(daemon), threads, cores, signals, server, metrics })
    }

    /// Serves clients and supervises the workers, and in the end stops them.
    fn run(self) -> Result<()> {
        let Self { cores, mut signals, server, metrics, threads, daemon } = self;
        let outcome = daemon.workers.check_alive(START_TIMEOUT).and_then(|()| {
            let mut links = Links::start(&daemon)?;
            daemon.announce()?;
            let served = Arc::clone(&daemon);
            server.serve(move |request| served.answer(request))?;
            if let Some(metrics) = metrics {
                let served = Arc::clone(&daemon);
                let address = metrics.serve(move || served.totals())?;
                log::info!(address:%; "serving metrics");
            }
            logs::announce(log::Level::Info, format_args!("lotka is ready, on cores {cores:?}"));
            notify(State::Ready);
            supervise(&daemon, &threads, &mut links, &mut signals)
        });
        notify(State::Stopping);
        let is_stuck = outcome.is_err() && !threads.has_one_ended() || {
            daemon.workers.stop();
            !threads.end_within(HEARTBEAT * MISSED_HEARTBEAT_LIMIT)
        };
        let ends = threads.join();
        // A worker that is stuck cannot be waited for, and may hold locks that a normal exit needs.
        if is_stuck {
            drop(server);
            let error = ends.and(outcome).err();
            log::error!("{:#}", error.unwrap_or_else(|| anyhow!("a worker does not stop")));
            signal_hook::low_level::exit(1);
        }
        daemon.devices().clear();
        ends.and(outcome)
    }
}

/// Returns when the router is to stop: after a signal, or when a worker has ended or is stuck.
/// The other workers cannot go on alone, since the queues and pipelines of that one would be dead.
fn supervise(
    daemon: &Arc<Daemon>,
    threads: &JoinHandles,
    links: &mut Links,
    signals: &mut Signals,
) -> Result<()> {
    let (mut last_heartbeat, mut misses, mut is_stopping) = (Instant::now(), 0, false);
    let mut reload: Option<thread::JoinHandle<()>> = None;
    let mut is_reload_due = false;
    while !threads.has_one_ended() {
        for signal in signals.pending() {
            is_reload_due |= signal == SIGHUP;
            is_stopping |= signal != SIGHUP;
        }
        if is_stopping || last_heartbeat.elapsed() >= HEARTBEAT {
            last_heartbeat = Instant::now();
            match daemon.workers.check_alive(HEARTBEAT) {
                Ok(()) if is_stopping => break,
                Ok(()) => {
                    misses = 0;
                    notify(State::Alive);
                }
                Err(silence) if misses + 1 == MISSED_HEARTBEAT_LIMIT => return Err(silence),
                Err(_) => misses += 1,
            }
        }
        if is_reload_due && reload.as_ref().is_none_or(thread::JoinHandle::is_finished) {
            // A reload may take seconds with a large table, so it gets a thread. It logs its own
            // outcome.
            let daemon = Arc::clone(daemon);
            (reload, is_reload_due) = (Some(thread::spawn(move || _ = daemon.reload())), false);
        }
        links.poll(daemon)?;
        log::logger().flush();
        thread::sleep(TICK);
    }
    Ok(())
}
