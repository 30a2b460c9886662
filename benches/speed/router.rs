//! Lotka under test: its config, its counters and its profile.

use std::{
    fmt::Write as _,
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use lotka_lab::{Process, Router, guarded};
use serde_json::Value;

use crate::{
    bench::{BUFFERS_PER_MIB, Bench, CACHE_FOLDER, proc_field},
    capture::Ports,
    frames::{DESTINATIONS, PORT_MACS, SOURCES, mac_text, neighbor_mac},
    window::{WARM_UP, Window},
};

pub const RECEIVED: &str = "/ports/in/rx_packets";
pub const SENT: &str = "/ports/out/tx_packets";
const NAMES: [&str; 2] = ["in", "out"];

/// A router with the ports `in` and `out`.
#[derive(Clone)]
pub struct Setup {
    pub workers: Vec<usize>,
    /// As a config names them.
    pub devices: [String; 2],
    pub spare_buffers: usize,
    /// The number of each port's subnets.
    pub subnets: [u8; 2],
    /// The last byte of the router's addresses on each port.
    pub hosts: [u8; 2],
    pub macs: [[u8; 6]; 2],
    /// Whether the ports are bridged. They then have no addresses, and `tables` is not used.
    pub is_bridge: bool,
    /// More keys for `out`.
    pub out_keys: String,
    /// Routes, neighbours and loops.
    pub tables: String,
}

impl Setup {
    /// One worker, which routes the usual flows to `out` and their answers to `in`.
    pub fn new(bench: &Bench, ports: &Ports) -> Self {
        let mut setup = Self {
            workers: vec![bench.core],
            devices: ports.devices.each_ref().map(|device| format!("vdev:{device}")),
            spare_buffers: ports.reserved_buffers,
            subnets: [0, 9],
            hosts: [1, 1],
            macs: PORT_MACS,
            is_bridge: false,
            out_keys: String::new(),
            tables: String::new(),
        };
        for (port, prefixes) in [SOURCES, DESTINATIONS].into_iter().enumerate() {
            setup.add_gateway(port, 0, prefixes.map(|prefix| format!("prefix = '{prefix}'")));
        }
        setup
    }

    fn addresses(&self, port: usize, host: u8) -> [String; 2] {
        let subnet = self.subnets[port];
        [format!("198.18.{subnet}.{host}"), format!("2001:db8:ff{subnet:02}::{host}")]
    }

    /// Adds a neighbour on `port`, and a route to it with these `keys` for each IP version.
    pub fn add_gateway(&mut self, port: usize, neighbor: u8, keys: [String; 2]) {
        let mac = mac_text(neighbor_mac(port, neighbor));
        for (address, keys) in self.addresses(port, 2 + neighbor).into_iter().zip(keys) {
            _ = writeln!(self.tables, "[[route]]\n{keys}\nvia = '{address}'");
            _ = writeln!(self.tables, "[[neighbor]]\naddress = '{address}'\nmac = '{mac}'");
        }
    }

    fn config(&self, hugepages: bool) -> String {
        let Self { workers, spare_buffers, tables, .. } = self;
        let tables = if self.is_bridge { "[[bridge]]\nports = ['in', 'out']" } else { tables };
        let mut config = format!(
            "[runtime]\nworkers = {workers:?}\nhugepages = {hugepages}
            spare_buffers = {spare_buffers}\n{tables}\n"
        );
        for (port, name) in NAMES.into_iter().enumerate() {
            let (device, mac) = (&self.devices[port], mac_text(self.macs[port]));
            let [v4, v6] = self.addresses(port, self.hosts[port]);
            _ = writeln!(config, "[[port]]\nname = '{name}'\ndevice = '{device}'\nmac = '{mac}'");
            if !self.is_bridge {
                _ = writeln!(config, "addresses = ['{v4}/24', '{v6}/64']");
            }
        }
        config + &self.out_keys
    }

    pub fn start<'a>(&self, bench: &'a Bench) -> Result<Lotka<'a>> {
        bench.need_memory(200 + self.spare_buffers / BUFFERS_PER_MIB)?;
        let config = self.config(bench.has_hugepages());
        Ok(Lotka { bench, router: Router::start(&bench.options.lotka, None, &config)? })
    }
}

pub struct Lotka<'a> {
    pub bench: &'a Bench,
    pub router: Router,
}

impl Lotka<'_> {
    /// Asks the control socket itself. Starting `lotka stats` would blur the window's ends.
    pub fn stats(&self) -> Result<Value> {
        self.ask("stats")
    }

    /// The same without each subscriber's counters, which take long to read.
    pub fn totals(&self) -> Result<Value> {
        self.ask("totals")
    }

    pub fn ask(&self, command: &str) -> Result<Value> {
        let mut socket = UnixStream::connect(self.router.folder().join("lotka.sock"))
            .with_context(|| self.router.process.output())?;
        socket.write_all(format!("{{\"command\":\"{command}\"}}\n").as_bytes())?;
        let mut line = String::new();
        BufReader::new(socket).read_line(&mut line)?;
        let mut answer: Value = serde_json::from_str(&line)?;
        answer.get_mut("ok").map(Value::take).with_context(|| format!("the router says {line}"))
    }

    pub fn set_rate(&self, bits_per_second: f64) -> Result<()> {
        self.router.control(&["set", "out", "rate", &format!("{bits_per_second:.0}bit")]).map(drop)
    }

    /// Its own counters over the usual window.
    pub fn window(&self) -> Result<Window> {
        self.window_of(self.bench.options.seconds, || self.stats())
    }

    /// Any `counters` over a window, after a warm-up, and with a profile if one is wanted.
    pub fn window_of(
        &self,
        length: Duration,
        counters: impl FnMut() -> Result<Value>,
    ) -> Result<Window> {
        let is_profiled = self.bench.options.profile && length == self.bench.options.seconds;
        let perf = is_profiled.then(|| self.start_profile()).transpose()?;
        thread::sleep(WARM_UP);
        let window = Window::over(length, counters)?;
        if let Some((mut perf, path)) = perf {
            ensure!(perf.status()?.is_none(), "perf ended early:\n{}", perf.output());
            perf.interrupt()?;
            eprintln!("   perf report -i {}", path.display());
        }
        Ok(window)
    }

    fn start_profile(&self) -> Result<(Process, PathBuf)> {
        let is_worker = |thread: &&PathBuf| {
            fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.starts_with("worker"))
        };
        let threads = self.threads()?;
        let ids = threads.iter().filter(is_worker).filter_map(|path| path.file_name()?.to_str());
        let name = self.bench.subject.get().replace([' ', ','], "-").to_lowercase();
        let path = Path::new(CACHE_FOLDER).join(name + ".perf");
        let mut command = guarded("perf");
        command.args(["record", "--no-buildid", "--tid", &ids.collect::<Vec<_>>().join(",")]);
        // Virtual machines often have no cycle counter. With a delay, perf says when it starts.
        command.args(["--event", "cpu-clock", "--delay", "1", "--output"]).arg(&path);
        let mut perf = Process::start(&mut command)?;
        perf.wait_for_output("Events enabled")?;
        Ok((perf, path))
    }

    /// The percentage of a core that all its threads take in the usual window.
    pub fn cpu_percent(&self) -> Result<f64> {
        let nanoseconds = || {
            let of_thread = |thread: &PathBuf| -> Result<u64> {
                let times = fs::read_to_string(thread.join("schedstat"))?;
                Ok(times.split(' ').next().context("schedstat is empty")?.parse()?)
            };
            Ok(self.threads()?.iter().map(of_thread).sum::<Result<u64>>()?.into())
        };
        let window = self.window_of(self.bench.options.seconds, nanoseconds)?;
        Ok(window.gained("")? / window.seconds / 1e7)
    }

    /// The folders in which the kernel describes its threads.
    fn threads(&self) -> Result<Vec<PathBuf>> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.router.process.id()))?;
        threads.map(|thread| Ok(thread?.path())).collect()
    }

    /// One of the sizes in its `/proc` status, in bytes.
    pub fn memory(&self, name: &str) -> Result<f64> {
        Ok(1024.0 * proc_field(&format!("/proc/{}/status", self.router.process.id()), name)?)
    }
}

/// The Mpps that left by `out`, which must be all that arrived on `in`.
pub fn forwarded(window: &Window) -> Result<f64> {
    for port in NAMES {
        let dropped = window.dropped(&format!("/ports/{port}"))?;
        let drops = &window.last["ports"][port]["drops"];
        ensure!(dropped == 0.0, "`{port}` dropped {dropped} frames in the window; in all {drops}");
    }
    window.ensure_equal(SENT, RECEIVED)?;
    window.mpps(SENT)
}
