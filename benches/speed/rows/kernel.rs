//! TCP between Linux hosts through `edge` on `af_packet`, beside Linux's own forwarding.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use lotka_lab::{Namespace, Router, Transfer, has_privileges};

use super::{Row, Subject};
use crate::{
    bench::{Bench, Sample, Skipped},
    router::Lotka,
    window::number,
};

pub const UNIT: &str = "Mbit/s";
/// A transfer lasts for this many measurements' time, after a first second that is left out.
const WINDOWS: f64 = 3.0;
/// TCP's data are 1,448 of each 1,514 bytes, and a measurement of CPU time must carry nearly that.
const LEAST_OF_100_MBIT: f64 = 93.0;

pub const ROWS: &[Row] = &[
    Row::pair(
        "kernel-tcp",
        Subject::lotka("TCP on af_packet", |bench| lotka(bench, Offloads::Off)).in_unit(UNIT),
        Subject::peer("Linux forwarding", |bench| linux(bench, Offloads::Off)).in_unit(UNIT),
    )
    .at_least(0.7),
    Row::pair(
        "kernel-tso",
        Subject::lotka("TSO on af_packet", |bench| lotka(bench, Offloads::On)).in_unit(UNIT),
        Subject::peer("Linux forwarding TSO", |bench| linux(bench, Offloads::On)).in_unit(UNIT),
    )
    .at_least(0.7),
    Row::alone("kernel-cpu", Subject::lotka("CPU at 100 Mbit/s", cpu).in_unit("%")).at_most(15.0),
];

/// Whether the hosts leave segmentation and checksums to their interfaces. If they do not, the router
/// gets frames as from a wire.
#[derive(Clone, Copy, PartialEq)]
pub enum Offloads {
    On,
    Off,
}

/// Host `n` is 198.18.`n`.2, behind the router's interface `port{n}`.
pub struct Line {
    pub hosts: [Namespace; 2],
    pub router: Namespace,
}

impl Line {
    pub fn new(bench: &Bench, offloads: Offloads) -> Result<Self> {
        ensure!(has_privileges(), Skipped("it needs root".into()));
        bench.other_core()?;
        let (hosts, router) = ([Namespace::new()?, Namespace::new()?], Namespace::new()?);
        for (n, host) in hosts.iter().enumerate() {
            router.link(&format!("port{n}"), host, "eth0")?;
            host.configure_host(
                "eth0",
                &[(&format!("198.18.{n}.2/24"), &format!("198.18.{n}.1"))],
            )?;
            if offloads == Offloads::Off {
                host.shell("ethtool --offload eth0 tx off tso off gso off")?;
            }
        }
        Ok(Self { hosts, router })
    }

    /// Starts Lotka, with more `keys` for each port.
    pub fn start<'a>(&self, bench: &'a Bench, keys: [&str; 2]) -> Result<Lotka<'a>> {
        bench.need_memory(200)?;
        let (core, hugepages) = (bench.core, bench.has_hugepages());
        let mut config = format!("runtime = {{ workers = [{core}], hugepages = {hugepages} }}\n");
        for (n, keys) in keys.into_iter().enumerate() {
            config += &format!(
                "[[port]]\nname = 'port{n}'\ndevice = 'af_packet:port{n}'
                addresses = ['198.18.{n}.1/24', '2001:db8:{n}::1/64']\n{keys}\n"
            );
        }
        Ok(Lotka {
            bench,
            router: Router::start(&bench.options.lotka, Some(&self.router), &config)?,
        })
    }

    fn transfer(&self, bench: &Bench) -> Result<Transfer> {
        transfer(bench, &self.hosts, "198.18.1.2")
    }
}

/// Starts one CUBIC flow from the first of `hosts` to the second, which has this `address`.
pub fn transfer(bench: &Bench, [from, to]: &[Namespace; 2], address: &str) -> Result<Transfer> {
    from.shell(&format!("ping -c 1 -w 10 {address}"))?;
    let seconds = (bench.options.seconds.as_secs_f64() * WINDOWS).ceil();
    Transfer::start(from, to, address, &format!("--time {seconds} --omit 1 --congestion cubic"))
}

fn lotka(bench: &Bench, offloads: Offloads) -> Result<Sample> {
    let line = Line::new(bench, offloads)?;
    let lotka = line.start(bench, ["", "rate = '100gbit'\npipeline = 'edge'"])?;
    let goodput = line.transfer(bench)?.goodput()?;
    let steered = number(&lotka.stats()?, "/ports/port1/queue/steering/steered_packets")?;
    ensure!(steered > 0.0, "the flow was not steered");
    Ok(goodput.into())
}

fn linux(bench: &Bench, offloads: Offloads) -> Result<Sample> {
    let line = Line::new(bench, offloads)?;
    line.router.shell(
        "echo 1 > /proc/sys/net/ipv4/ip_forward
        ip address add 198.18.0.1/24 dev port0; ip address add 198.18.1.1/24 dev port1",
    )?;
    Ok(line.transfer(bench)?.goodput()?.into())
}

/// The percentage of a core that all of Lotka's threads take. That includes the hosts' TCP, as far as
/// Linux runs it within Lotka's system calls.
fn cpu(bench: &Bench) -> Result<Sample> {
    let line = Line::new(bench, Offloads::Off)?;
    let lotka = line.start(bench, ["", "rate = '100mbit'\npipeline = 'edge'"])?;
    let mut transfer = line.transfer(bench)?;
    thread::sleep(Duration::from_millis(500));
    let (percent, goodput) = (lotka.cpu_percent()?, transfer.goodput()?);
    ensure!(goodput >= LEAST_OF_100_MBIT, "the flow got only {goodput:.1} Mbit/s");
    Ok(Sample::noted(percent, format!("{goodput:.1} Mbit/s of goodput")))
}
