//! `lotka demo`.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use lotka_lab::Setup;

use super::{print, progress::DemoProgress, table::Table};
use crate::{
    platform::signals,
    tools::demo::{self, Hosts, Monitor, Outcome, RTT_MILLIS, SECONDS},
};

/// What the demo runs to make Linux hosts and their traffic, with the Debian package of each.
const PROGRAMS: [(&str, &str); 6] = [
    ("ip", "iproute2"),
    ("iperf3", "iperf3"),
    ("ping", "iputils-ping"),
    ("nsenter", "util-linux"),
    ("setpriv", "util-linux"),
    ("unshare", "util-linux"),
];

pub(super) fn execute() -> Result<()> {
    let interrupted = signals::interrupt_flag()?;
    let is_live = cfg!(feature = "dpdk") && has_programs() && lotka_lab::has_privileges();
    let hosts = if is_live { Hosts::Linux } else { Hosts::Simulated };
    let traffic = match hosts {
        Hosts::Linux => {
            "The hosts are unmodified Linux in namespaces, with iperf3 (CUBIC) and ping."
        }
        Hosts::Simulated => {
            "Without root, DPDK and the hosts' programs, this runs on in-process ports."
        }
    };
    print(format_args!(
        "A download and a ping cross {RTT_MILLIS} ms of round trip, and a link that swings between 8 and\n\
         90 Mbit/s. Each set-up runs for {SECONDS} s. Delays are the round trip less the idle one.\n\
         {traffic}\n"
    ))?;
    print(format_args!("\nThe queue is in a modem, and no router is told the capacity:\n\n"))?;
    compare(&Setup::HIDDEN_LINK, hosts, &interrupted)?;
    print(format_args!("\nThe queue is in the router, which is told the capacity:\n\n"))?;
    compare(&Setup::KNOWN_CAPACITY, hosts, &interrupted)
}

/// Measures each of `setups`, and prints their table.
fn compare(setups: &[Setup], hosts: Hosts, interrupted: &AtomicBool) -> Result<()> {
    let mut outcomes = Vec::new();
    for &setup in setups {
        let mut progress = DemoProgress::new(setup.name);
        let monitor = Monitor { progress: &mut |done| progress.show(done), interrupted };
        let outcome = demo::measure(setup, hosts, monitor);
        progress.finish();
        // Ctrl-C reaches the hosts' programs too, whose complaints are then of no interest.
        ensure!(!interrupted.load(Ordering::Relaxed), "interrupted; everything is cleaned up");
        outcomes.push(outcome?);
    }
    print(format_args!("\n{}", table(setups, &outcomes)))
}

/// Whether all of [`PROGRAMS`] are installed. Only root could use them, so only root is told which
/// are missing.
fn has_programs() -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_there = |name| std::env::split_paths(&path).any(|folder| folder.join(name).is_file());
    let (names, mut packages): (Vec<_>, Vec<_>) =
        PROGRAMS.into_iter().filter(|&(name, _)| !is_there(name)).unzip();
    packages.dedup();
    if !names.is_empty() && rustix::process::geteuid().is_root() {
        let (names, packages) = (names.join(", "), packages.join(" "));
        eprintln!("Not found: {names}. For Linux hosts, run: apt-get install {packages}\n");
    }
    names.is_empty()
}

fn table(setups: &[Setup], outcomes: &[Outcome]) -> Table {
    let names = setups.iter().map(|setup| setup.name);
    let mut table = Table::new(&std::iter::once("").chain(names).collect::<Vec<_>>());
    let mut row = |name: &str, figure: fn(&Outcome) -> f64| {
        let figures = outcomes.iter().map(|outcome| format!("{:.1}", figure(outcome)));
        table.row(std::iter::once(name.into()).chain(figures));
    };
    row("Goodput, Mbit/s", |outcome| outcome.goodput_mbit);
    row("Download's delay, median ms", |outcome| outcome.download_delay.p50);
    row("Download's delay, p95 ms", |outcome| outcome.download_delay.p95);
    row("Ping's delay, median ms", |outcome| outcome.ping_delay.p50);
    row("Ping's delay, p95 ms", |outcome| outcome.ping_delay.p95);
    table
}
