//! TCP between Linux hosts through an encrypted loop on `af_packet`, beside wireguard-go.
//!
//! Both have the same four namespaces in a row: a host, two routers, and a host.

use std::process::{self, Command};

use anyhow::{Result, ensure};
use lotka_lab::{Namespace, Process, Router, has_privileges, run, wait_for};

use super::{
    Row, Subject,
    kernel::{UNIT, transfer},
};
use crate::bench::{Bench, Sample, Skipped};

/// WireGuard's headers take 60 of 1,500 bytes over IPv4.
const WIREGUARD_MTU: u16 = 1440;
const WIREGUARD_PORT: u16 = 51820;

pub const ROWS: &[Row] = &[Row::pair(
    "wireguard",
    Subject::lotka("TCP in an encrypted loop", lotka).in_unit(UNIT),
    Subject::peer("wireguard-go", wireguard).in_unit(UNIT),
)];

/// Host `end` is 198.18.`subnet(end)`.2, and its router is host `end + 1` of 198.18.1.0/24.
struct Sites {
    hosts: [Namespace; 2],
    routers: [Namespace; 2],
}

fn subnet(end: usize) -> usize {
    2 * end
}

impl Sites {
    fn new(bench: &Bench) -> Result<Self> {
        ensure!(has_privileges(), Skipped("it needs root".into()));
        bench.other_core()?;
        let sites = Self {
            hosts: [Namespace::new()?, Namespace::new()?],
            routers: [Namespace::silent()?, Namespace::silent()?],
        };
        sites.routers[0].link("wan", &sites.routers[1], "wan")?;
        for (end, (host, router)) in sites.hosts.iter().zip(&sites.routers).enumerate() {
            router.link("lan", host, "eth0")?;
            let [address, gateway] = [2, 1].map(|host| format!("198.18.{}.{host}", subnet(end)));
            host.configure_host("eth0", &[(&format!("{address}/24"), &gateway)])?;
        }
        Ok(sites)
    }

    /// The goodput of one CUBIC flow from the first host to the second, in Mbit/s.
    fn goodput(&self, bench: &Bench) -> Result<f64> {
        transfer(bench, &self.hosts, "198.18.2.2")?.goodput()
    }
}

fn lotka(bench: &Bench) -> Result<Sample> {
    let (sites, cores) = (Sites::new(bench)?, [bench.core, bench.other_core()?]);
    let start = |end: usize| {
        let config = format!(
            "runtime = {{ workers = [{}], hugepages = {} }}
            port = [{{ name = 'lan', device = 'af_packet:lan', addresses = ['198.18.{}.1/24'] }},
                    {{ name = 'wan', device = 'af_packet:wan', addresses = ['198.18.1.{}/24'] }}]
            loop = [{{ name = 'peer', peer = '198.18.1.{}', key = 'a secret for the benchmark' }}]
            route = [{{ prefix = '198.18.{}.0/24', loop = 'peer' }}]",
            cores[end],
            bench.has_hugepages(),
            subnet(end),
            end + 1,
            2 - end,
            subnet(1 - end)
        );
        Router::start(&bench.options.lotka, Some(&sites.routers[end]), &config)
    };
    let routers = [start(0)?, start(1)?];
    let goodput = sites.goodput(bench)?;
    ensure!(routers[1].stats()?["loops"]["peer"]["encrypted"] == true, "the loop is not encrypted");
    Ok(goodput.into())
}

fn wireguard(bench: &Bench) -> Result<Sample> {
    let sites = Sites::new(bench)?;
    let version = run(Command::new("wireguard-go").arg("--version"));
    let version = version.map_err(|_| anyhow::anyhow!(Skipped("it needs wireguard-go".into())))?;
    let keys = [0, 1].map(|end| bench.path(&format!("wireguard-{end}.key")).display().to_string());
    sites.hosts[0]
        .shell(&format!("umask 077; wg genkey > {}; wg genkey > {}", keys[0], keys[1]))?;
    let start = |end: usize| {
        // Its control sockets are in one folder for all namespaces.
        let (router, name) = (&sites.routers[end], format!("wg{}-{end}", process::id()));
        let daemon = Process::start(router.command("wireguard-go").args(["--foreground", &name]))?;
        wait_for("wireguard-go", || Ok(router.shell(&format!("wg show {name}")).ok()))?;
        let (own, other) = (subnet(end), subnet(1 - end));
        router.shell(&format!(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
            ip address add 198.18.{own}.1/24 dev lan; ip address add 198.18.1.{}/24 dev wan
            wg set {name} listen-port {WIREGUARD_PORT} private-key {} peer $(wg pubkey < {}) \
                endpoint 198.18.1.{}:{WIREGUARD_PORT} allowed-ips 198.18.{other}.0/24
            ip link set dev {name} mtu {WIREGUARD_MTU} up; ip route add 198.18.{other}.0/24 dev {name}",
            end + 1,
            keys[end],
            keys[1 - end],
            2 - end
        ))?;
        anyhow::Ok(daemon)
    };
    let mut daemons = [start(0)?, start(1)?];
    let goodput = sites.goodput(bench)?;
    // That removes their sockets.
    daemons.iter_mut().try_for_each(|daemon| daemon.interrupt().map(drop))?;
    Ok(Sample::noted(goodput, version.lines().next().unwrap_or_default()))
}
