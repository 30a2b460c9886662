//! A running router's twins, which are the taps that stand for its ports in Linux. Their links
//! follow the ports', and the router's routes follow the kernel's.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result, anyhow};

use super::state::Daemon;
use crate::{
    base::stats::LeftOut,
    config::{Device, Port},
    platform::kernel::{self, Follower, Limits, News, Snapshot, Twin},
    router::Learned,
    wire::ethernet::Mac,
};

#[derive(Default)]
pub(super) struct Twins {
    taps: Vec<Tap>,
    /// The thread that follows the kernel's routes. It ends only by failing.
    follower: Option<JoinHandle<Result<()>>>,
}

struct Tap {
    twin: Twin,
    /// What the kernel was last told of the port's link and MAC.
    has_carrier: bool,
    mac: Mac,
}

/// The ports that have a twin, with the name of its tap.
fn wanted(ports: &[Port]) -> impl Iterator<Item = (u16, &str)> {
    ports.iter().filter_map(|port| match &port.device {
        Device::Tap(name) => Some((port.twin_of?, name.as_str())),
        _ => None,
    })
}

fn describe(ports: &[Port], port: u16) -> String {
    format!("the twin of {}", ports[usize::from(port)].name)
}

impl Twins {
    /// Refuses a twin whose name another interface has. Call it before the devices are opened,
    /// since that creates the taps.
    pub fn check_names(ports: &[Port]) -> Result<()> {
        wanted(ports).try_for_each(|(port, name)| {
            kernel::ensure_name_is_free(name).with_context(|| describe(ports, port))
        })
    }

    /// Returns once the taps are set up, and the router has the kernel's routes.
    pub fn start(daemon: &Arc<Daemon>) -> Result<Self> {
        let interfaces = daemon.planner().interfaces().to_vec();
        let set_up = |(port, name)| {
            let interface = &interfaces[usize::from(port)];
            let twin = Twin::set_up(name, port, interface);
            let twin = twin.with_context(|| describe(&daemon.ports, port))?;
            Ok(Tap { twin, has_carrier: interface.is_up, mac: interface.mac })
        };
        let taps: Vec<_> = wanted(&daemon.ports).map(set_up).collect::<Result<_>>()?;
        if taps.is_empty() {
            return Ok(Self::default());
        }
        let twins = taps.iter().map(|tap| tap.twin.clone()).collect();
        let mut follower = Follower::new(twins, Limits::FULL)?;
        daemon.learn(follower.next()?)?;

        let daemon = Arc::clone(daemon);
        let follow = move || loop {
            daemon.learn(follower.next()?)?;
        };
        Ok(Self {
            taps,
            follower: Some(thread::Builder::new().name("kernel".into()).spawn(follow)?),
        })
    }

    /// Passes changes of the ports' links and MACs on. An error means that the router must stop: its
    /// routes would go stale while its routing daemon goes on attracting traffic.
    pub fn poll(&mut self, daemon: &Daemon) -> Result<()> {
        if let Some(follower) = self.follower.take_if(|follower| follower.is_finished()) {
            let end = follower.join().unwrap_or_else(|_| Err(anyhow!("its thread panicked")));
            return end.context("cannot follow the kernel's routes");
        }
        let links = if self.taps.is_empty() { Vec::new() } else { daemon.links() };
        for tap in &mut self.taps {
            let port = usize::from(tap.twin.port);
            let with_device = daemon.ports[port].trunk.map_or(port, usize::from);
            let mac = daemon.devices()[with_device].as_ref().map_or(tap.mac, |device| device.mac);
            tap.follow(mac, links[port]).with_context(|| describe(&daemon.ports, port as u16))?;
        }
        Ok(())
    }
}

impl Tap {
    fn follow(&mut self, mac: Mac, is_up: bool) -> Result<()> {
        if mac != self.mac {
            self.twin.change_mac(std::mem::replace(&mut self.mac, mac), mac)?;
        }
        if is_up != self.has_carrier {
            self.twin.link.set_carrier(is_up)?;
            self.has_carrier = is_up;
        }
        Ok(())
    }
}

impl Daemon {
    /// Gives the router the kernel's routes and neighbours, and logs what had to be left out.
    fn learn(&self, news: News) -> Result<()> {
        let mut planner = self.planner();
        let stats = match news {
            News::All(Snapshot { routes, neighbors, stats }) => {
                self.apply(planner.set_learned(Learned { routes, neighbors })).map(|()| stats)
            }
            News::Routes(changes, stats) => {
                planner.change_learned(changes, |updates| self.apply(updates)).map(|()| stats)
            }
        }?;
        log::debug!(routes = stats.routes, neighbors = stats.neighbors; "took the kernel's tables");

        let before = self.kernel_stats.swap(Some(stats)).unwrap_or_default();
        if stats.left_out == LeftOut::default() && before.left_out != stats.left_out {
            log::info!("nothing of the kernel's is left out any more");
        } else if before.left_out != stats.left_out {
            let LeftOut { routes, neighbors, paths, gateways, unsupported } = stats.left_out;
            log::warn!(
                routes, neighbors, paths, gateways, unsupported;
                "some of the kernel's routes or neighbours are beyond a limit or unsupported, and left out"
            );
        }
        Ok(())
    }
}
