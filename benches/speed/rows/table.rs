//! A full Internet table, and a million destinations in it.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
    process::Command,
    rc::Rc,
    time::Instant,
};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use lotka_lab::run;

use super::{Row, Subject, route_change};
use crate::{
    bench::{Bench, Sample, Skipped},
    capture::{Capture, NULL, Ports},
    frames::{
        Flow,
        Version::{self, V4, V6},
        neighbor_mac,
    },
    l3fwd::{self, L3fwd, Mode, Pool},
    output,
    router::{Lotka, Setup, forwarded},
};

const PREFIXES: &str = "../shared/data/routes/prefixes.txt.gz";
const DESTINATIONS: usize = 1_000_000;
/// Enough for a trial or a check.
const SOME_DESTINATIONS: usize = 50_000;
/// The prefixes are dealt out to this many gateways, so that a wrong lookup shows, and so that
/// neighbouring prefixes cannot be merged.
const GATEWAYS: usize = 16;

const LOAD: Subject = Subject::lotka("table's load time", |bench| Ok(load(bench)?.seconds.into()));
const MEMORY: Subject = Subject::once("table's peak memory", |bench| {
    // Hugepages are not part of the resident size.
    let lotka = load(bench)?.lotka;
    Ok(((lotka.memory("VmHWM")? + lotka.memory("HugetlbPages")?) / 1048576.0).into())
});

pub const ROWS: &[Row] = &[
    Row::pair(
        "table-ipv4",
        Subject::lotka("table ipv4", |bench| lotka(bench, V4)),
        Subject::peer("l3fwd table ipv4", |bench| l3fwd(bench, V4)),
    )
    .at_least(1.0),
    Row::pair(
        "table-ipv6",
        Subject::lotka("table ipv6", |bench| lotka(bench, V6)),
        Subject::peer("l3fwd table ipv6", |bench| l3fwd(bench, V6)),
    )
    .at_least(1.0),
    Row::alone(
        "route-change",
        Subject::once("a route's change", route_change::measure).in_unit("ms"),
    )
    .at_most(1.0),
    Row::alone("table-load", LOAD.in_unit("s")).at_most(5.0),
    Row::alone("table-memory", MEMORY.in_unit("MiB")).at_most(1024.0),
];

/// The prefixes of each IP version.
pub type Table = Rc<[Vec<IpNet>; 2]>;

pub fn table(bench: &Bench) -> Result<Table> {
    bench.once("the table", || {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(PREFIXES);
        ensure!(path.exists(), Skipped(format!("it needs {PREFIXES}")));
        let text = run(Command::new("gzip").arg("-dc").arg(path))?;
        let prefixes = text.lines().map(str::parse).collect::<Result<Vec<IpNet>, _>>()?;
        Ok(Rc::new(prefixes.into_iter().partition(|prefix| prefix.addr().is_ipv4()).into()))
    })
}

/// Frames to `count` different addresses, each in a prefix that is drawn at random.
fn ports(bench: &Bench, version: Version, count: usize) -> Result<Ports> {
    let (prefixes, mut rng) = (&table(bench)?[version as usize], fastrand::Rng::with_seed(1));
    let draw = || match prefixes[rng.usize(..prefixes.len())] {
        IpNet::V4(net) => IpAddr::from(net.addr() | net.hostmask() & Ipv4Addr::from(rng.u32(..))),
        IpNet::V6(net) => IpAddr::from(net.addr() | net.hostmask() & Ipv6Addr::from(rng.u128(..))),
    };
    let (mut seen, mut flow) = (HashSet::new(), Flow::new(version, 1));
    let destinations = std::iter::repeat_with(draw).filter(|&address| seen.insert(address));
    let frames = destinations.take(count).map(|destination| {
        flow.addresses[1] = destination;
        flow.udp()
    });
    Ok(Capture::new(bench, &format!("table-{version:?}-{count}"), frames)?.replayed(1))
}

/// The gateway of the prefix at `index`. Gateway 0 has the usual routes.
pub fn gateway(index: usize) -> u8 {
    1 + (index % GATEWAYS) as u8
}

/// A router with the whole table, of both versions.
fn setup(bench: &Bench, ports: &Ports) -> Result<Setup> {
    let (table, mut setup) = (table(bench)?, Setup::new(bench, ports));
    for first in 0..GATEWAYS {
        let key = |version: Version| {
            let name = format!("prefixes-{version:?}-{first}");
            let own = table[version as usize].iter().skip(first).step_by(GATEWAYS);
            let lines = own.map(|prefix| format!("{prefix}\n"));
            let path = bench.once(&name, || bench.write(&name, lines.collect::<String>()))?;
            anyhow::Ok(format!("prefix_file = '{}'", path.display()))
        };
        setup.add_gateway(1, gateway(first), [key(V4)?, key(V6)?]);
    }
    Ok(setup)
}

fn lotka(bench: &Bench, version: Version) -> Result<Sample> {
    bench.check_once(|| check_gateways(bench, version))?;
    let setup = setup(bench, &ports(bench, version, DESTINATIONS)?)?;
    Ok(forwarded(&setup.start(bench)?.window()?)?.into())
}

/// Each frame must go to the gateway of its longest prefix, which is found here by trying each length.
fn check_gateways(bench: &Bench, version: Version) -> Result<()> {
    let setup = setup(bench, &ports(bench, version, SOME_DESTINATIONS)?)?;
    let frames = output::record(bench, &setup, |_| Ok(()))?.frames(1)?;
    let table = table(bench)?;
    let places: HashMap<_, _> = table[version as usize].iter().copied().zip(0..).collect();
    for output::Frame { to, destination, .. } in frames {
        let prefixes = (0..=128).rev().filter_map(|len| IpNet::new(destination, len).ok());
        let place = prefixes.filter_map(|prefix| places.get(&prefix.trunc())).next();
        let expected = place.map(|&place| neighbor_mac(1, gateway(place)));
        ensure!(Some(to) == expected, "{destination} went to {to:02x?}, not to {expected:02x?}");
    }
    Ok(())
}

/// Only FIB is tried: adding a route to LPM searches all routes of its length.
fn l3fwd(bench: &Bench, version: Version) -> Result<Sample> {
    let (table, name) = (table(bench)?, format!("l3fwd-table-{version:?}"));
    let routes = table[version as usize].iter().map(|&prefix| l3fwd::route(prefix, 1));
    let rules = bench.once(&name, || bench.write(&name, routes.collect::<String>()))?;
    // With a page for each buffer, it would need twice Lotka's memory to replay the frames.
    let with = |mode| L3fwd { mode, version, pool: Pool::Packed, table: Some(rules.clone()) };
    let key = format!("l3fwd, full table, {version:?}");
    let mode = bench.rank(&key, &[Mode::Fib, Mode::FibAvx512], |mode, windows| {
        with(mode).start(bench, &ports(bench, version, SOME_DESTINATIONS)?)?.forwarded(windows)
    })?[0];
    // It is slow to start, so one process serves all rounds.
    let peer = bench.once(&format!("{key}, running"), || {
        let peer = with(mode).start(bench, &ports(bench, version, DESTINATIONS)?)?;
        Ok(Rc::new(RefCell::new(peer)))
    })?;
    let mut peer = peer.borrow_mut();
    peer.resume()?;
    let mpps = peer.forwarded(&bench.windows());
    let paused = peer.pause();
    Ok(Sample::noted(
        mpps.and_then(|mpps| paused.map(|()| mpps))?,
        format!("mode {mode:?}, packed pool"),
    ))
}

struct Loaded<'a> {
    lotka: Lotka<'a>,
    /// From the process's start until it forwarded.
    seconds: f64,
}

/// Starts a router with the table, on ports that keep no buffers.
fn load(bench: &Bench) -> Result<Loaded<'_>> {
    let ports =
        Ports { devices: ["net_null0,no-rx=1", NULL].map(String::from), reserved_buffers: 0 };
    let (setup, start) = (setup(bench, &ports)?, Instant::now());
    let lotka = setup.start(bench)?;
    Ok(Loaded { lotka, seconds: start.elapsed().as_secs_f64() })
}
