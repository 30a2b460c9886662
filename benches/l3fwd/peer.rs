//! DPDK's l3fwd example: built from Debian's dpdk-doc, and read through DPDK's telemetry socket.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use lotka_lab::{Process, guarded, run, wait_for};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use serde_json::Value;

use crate::{Ports, measure};

const SOURCE: &str = "/usr/share/dpdk/examples";

/// The virtual ports have neither RSS nor checksum offload, and l3fwd insists on both.
const EDITS: [(&str, &str); 2] = [
    (".mq_mode = RTE_ETH_MQ_RX_RSS", ".mq_mode = RTE_ETH_MQ_RX_NONE"),
    (".offloads = RTE_ETH_RX_OFFLOAD_CHECKSUM", ".offloads = 0"),
];

pub struct L3fwd {
    folder: PathBuf,
}

impl L3fwd {
    /// Builds a copy in `scratch` with its own Makefile, unless that is up to date.
    pub fn build(scratch: &Path) -> Result<Self> {
        let (examples, folder) = (Path::new(SOURCE), scratch.join("l3fwd"));
        let mut copy = Command::new("cp");
        copy.arg("-ru").args(["l3fwd", "common"].map(|name| examples.join(name))).arg(scratch);
        run(&mut copy).context("install dpdk-doc")?;
        let mut main = fs::read_to_string(examples.join("l3fwd/main.c"))?;
        for (from, to) in EDITS {
            ensure!(main.contains(from), "this l3fwd has no `{from}`");
            main = main.replace(from, to);
        }
        if fs::read_to_string(folder.join("main.c"))? != main {
            fs::write(folder.join("main.c"), main)?;
        }
        run(Command::new("make").arg("shared").current_dir(&folder))?;
        Ok(Self { folder })
    }

    /// Its Mpps with LPM lookup.
    pub fn measure(&self, Ports { core, hugepages, devices }: &Ports) -> Result<f64> {
        let runtime = tempfile::tempdir()?;
        let mut command = guarded(self.folder.join("build/l3fwd"));
        command.env("RUNTIME_DIRECTORY", runtime.path());
        command.args(["-l", &core.to_string(), "-m", "256", "--no-pci", "--no-shconf"]);
        command.arg(if *hugepages { "--in-memory" } else { "--no-huge" });
        command.args(devices.iter().map(|device| format!("--vdev={device}")));
        command.args([
            "--",
            "-p",
            "3",
            "--parse-ptype",
            &format!("--config=(0,0,{core}),(1,0,{core})"),
        ]);
        let mut process = Process::start(&mut command)?;

        let path = SocketAddrUnix::new(runtime.path().join("dpdk/rte/dpdk_telemetry.v2"))?;
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None)?;
        wait_for("l3fwd's telemetry", || {
            ensure!(process.status()?.is_none(), "l3fwd ended:\n{}", process.output());
            Ok(net::connect(&socket, &path).ok())
        })?;
        let mut telemetry = Telemetry(socket.into());
        telemetry.read()?;
        wait_for("l3fwd to forward", || {
            Ok(telemetry.count(1, "opackets").ok().filter(|&sent| sent > 0))
        })
        .with_context(|| process.output())?;
        measure(|| Ok([telemetry.count(0, "ipackets")?, telemetry.count(1, "opackets")?]))
    }
}

struct Telemetry(File);

impl Telemetry {
    fn read(&mut self) -> Result<Value> {
        let mut message = vec![0; 1 << 16];
        let len = self.0.read(&mut message)?;
        Ok(serde_json::from_slice(&message[..len])?)
    }

    fn count(&mut self, port: u16, name: &str) -> Result<u64> {
        self.0.write_all(format!("/ethdev/stats,{port}").as_bytes())?;
        self.read()?["/ethdev/stats"][name].as_u64().context("a counter is missing")
    }
}
