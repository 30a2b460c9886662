//! The DPDK programs that Lotka is compared with: building them, starting them, and reading
//! their ports' counters through DPDK's telemetry socket.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use lotka_lab::{Process, guarded, run, wait_for};
use rustix::{
    net::{self, AddressFamily, SocketAddrUnix, SocketType},
    process::{Pid, Signal, kill_process},
};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    bench::{BUFFERS_PER_MIB, Bench, CACHE_FOLDER},
    capture::Ports,
    window::{WARM_UP, Window, best_of, number},
};

pub const RECEIVED: [&str; 2] = ["/0/ipackets", "/1/ipackets"];
pub const SENT: [&str; 2] = ["/0/opackets", "/1/opackets"];
/// How many buffers fit in a MiB if each takes a 4 KiB page, less room for the pool's own data.
const SPREAD_BUFFERS_PER_MIB: usize = 240;

/// Compiles a program for this CPU, from `sources` by name and text, and with the compiler's
/// further `arguments`. An earlier build of the same is kept.
pub fn build(name: &str, mut sources: Vec<(String, String)>, arguments: &str) -> Result<PathBuf> {
    let folder = Path::new(CACHE_FOLDER).join("peers").join(name);
    let script = format!(
        "cc -O3 $(pkg-config --cflags libdpdk) -march=native {arguments} -o {name} \
         $(pkg-config --libs libdpdk)"
    );
    let version = run(Command::new("pkg-config").args(["--modversion", "libdpdk"]))?;
    sources.push(("pool.h".into(), include_str!("pool.h").into()));
    sources.push(("build.sh".into(), format!("# DPDK {version}{script}\n")));
    let is_there = |(file, text): &(String, String)| {
        fs::read_to_string(folder.join(file)).is_ok_and(|old| old == *text)
    };
    if !(folder.join(name).exists() && sources.iter().all(is_there)) {
        eprintln!("   building {name}");
        _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder)?;
        sources.iter().try_for_each(|(file, text)| fs::write(folder.join(file), text))?;
        run(Command::new("sh").arg("build.sh").current_dir(&folder))?;
    }
    Ok(folder.join(name))
}

/// A command for `program` on `ports`, up to the last of DPDK's own arguments. `megabytes` is
/// what it needs beside the buffers that the ports keep.
pub fn command(bench: &Bench, program: &Path, ports: &Ports, megabytes: usize) -> Result<Command> {
    bench.need_memory(megabytes + ports.reserved_buffers / BUFFERS_PER_MIB)?;
    let mut command = guarded(program);
    command
        .env("POOL_SPARE", ports.reserved_buffers.to_string())
        .args(["--no-pci", "--iova-mode=va"]);
    match bench.has_hugepages() {
        true => command.args(["--in-memory", "--single-file-segments"]),
        // DPDK's usual pool then takes a page for each buffer.
        false => command
            .args(["--no-huge", "--no-shconf"])
            .arg(format!("-m{}", megabytes + ports.reserved_buffers / SPREAD_BUFFERS_PER_MIB)),
    };
    command.args(ports.devices.iter().map(|device| format!("--vdev={device}")));
    Ok(command)
}

/// testpmd, passing frames between `ports` untouched. Its main thread only sleeps.
pub fn testpmd(bench: &Bench, ports: &Ports) -> Result<Peer> {
    let mut command = command(bench, "dpdk-testpmd".as_ref(), ports, 256)?;
    command.arg(format!("--lcores=0@{},1@{}", bench.other_core()?, bench.core));
    command.args(["--", "--forward-mode=io", "--stats-period=3600", "--no-flush-rx"]);
    command.args(["--disable-link-check", "--no-mlockall"]);
    command.arg(format!("--total-num-mbufs={}", 8192 + ports.reserved_buffers));
    if !bench.has_hugepages() {
        command.args(["--mp-alloc=anon", "--no-iova-contig"]);
    }
    Peer::start(&mut command)
}

pub struct Peer {
    process: Process,
    telemetry: File,
    _runtime: TempDir,
}

impl Peer {
    pub fn start(command: &mut Command) -> Result<Self> {
        let runtime = tempfile::tempdir()?;
        let process = Process::start(command.env("RUNTIME_DIRECTORY", runtime.path()))?;
        let path = SocketAddrUnix::new(runtime.path().join("dpdk/rte/dpdk_telemetry.v2"))?;
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None)?;
        let mut peer = Self { process, telemetry: socket.into(), _runtime: runtime };
        wait_for("DPDK's telemetry", || {
            peer.ensure_running()?;
            Ok(net::connect(&peer.telemetry, &path).ok())
        })?;
        peer.read()?;
        Ok(peer)
    }

    fn ensure_running(&mut self) -> Result<()> {
        if self.process.status()?.is_none() {
            return Ok(());
        }
        let output = self.process.output();
        let lines: Vec<_> = output.lines().filter(|line| !line.contains("Adding route")).collect();
        anyhow::bail!("it ended:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"))
    }

    fn read(&mut self) -> Result<Value> {
        let mut message = vec![0; 1 << 16];
        let len = self.telemetry.read(&mut message)?;
        Ok(serde_json::from_slice(&message[..len])?)
    }

    fn counters(&mut self) -> Result<Value> {
        let of_port = |port| {
            self.telemetry.write_all(format!("/ethdev/stats,{port}").as_bytes())?;
            Ok(self.read()?["/ethdev/stats"].take())
        };
        let counters: Result<Value> = (0..2).map(of_port).collect();
        counters.or_else(|error| self.ensure_running().and(Err(error)))
    }

    /// The best figure that `figure` gives for one of the `windows`, once frames flow.
    pub fn measure(
        &mut self,
        windows: &[Duration],
        figure: impl Fn(&Window) -> Result<f64>,
    ) -> Result<f64> {
        wait_for("the first frame", || {
            // A pcap port also counts frames as received while it loads them.
            let counters = self.counters()?;
            Ok(SENT.iter().find(|sent| number(&counters, sent).is_ok_and(|frames| frames > 0.0)))
        })?;
        thread::sleep(WARM_UP);
        best_of(windows, |length| figure(&Window::over(length, || self.counters())?))
    }

    /// Takes it off its core, until [`Self::resume`].
    pub fn pause(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        let id = Pid::from_raw(self.process.id().try_into()?).context("it has no process ID")?;
        Ok(kill_process(id, signal)?)
    }

    /// The Mpps that leave by one port, which must be all that arrive on the other.
    pub fn forwarded(&mut self, windows: &[Duration]) -> Result<f64> {
        self.measure(windows, |window| {
            window.ensure_equal(SENT[1], RECEIVED[0])?;
            if window.gained(RECEIVED[1])? > 0.0 {
                window.ensure_equal(SENT[0], RECEIVED[1])?;
            }
            let mpps = window.mpps(SENT[0])? + window.mpps(SENT[1])?;
            ensure!(mpps > 0.0, "nothing was forwarded");
            Ok(mpps)
        })
        .context("the peer did not forward everything")
    }
}
