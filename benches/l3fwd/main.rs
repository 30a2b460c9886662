//! Lotka beside DPDK's l3fwd: the same core, ports and frames, in alternating runs.
//! `docs/performance.md` describes the method.

mod peer;

use std::{
    fs,
    net::Ipv4Addr,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use lotka_lab::{Router, percentile};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use self::peer::L3fwd;

const PAIRS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(500);
const WINDOW: Duration = Duration::from_secs(2);
const FLOWS: u32 = 1024;
const FRAME_LEN: usize = 64;
const PORT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// What both routers run on: a port that replays frames for ever, and one that discards.
struct Ports {
    core: usize,
    hugepages: bool,
    devices: [String; 2],
}

/// Frames received on the first port, and sent on the second.
type Counts = [u64; 2];

/// 64-byte UDP frames to 198.18.1.0/24, which l3fwd's built-in table sends to its second port.
fn write_frames(path: &Path) -> Result<()> {
    let mut pcap = PcapWriter::new(fs::File::create(path)?)?;
    for flow in 0..FLOWS {
        let source = Ipv4Addr::from_bits(Ipv4Addr::new(198, 19, 0, 0).to_bits() + flow);
        let headers = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 1, 1], PORT_MAC)
            .ipv4(source.octets(), [198, 18, 1, flow as u8], 64)
            .udp(1024 + flow as u16, 9);
        let (payload, mut frame) = (vec![0; FRAME_LEN - headers.size(0)], Vec::new());
        headers.write(&mut frame, &payload)?;
        pcap.write_packet(&PcapPacket::new(Duration::ZERO, FRAME_LEN as u32, frame)?)?;
    }
    Ok(())
}

/// The Mpps that leave the second port, which must be all that arrive on the first.
fn measure(mut counts: impl FnMut() -> Result<Counts>) -> Result<f64> {
    thread::sleep(WARM_UP);
    let mut sample = || -> Result<_> {
        let before = Instant::now();
        Ok((counts()?, before + before.elapsed() / 2))
    };
    let (first, start) = sample()?;
    thread::sleep(WINDOW);
    let (last, end) = sample()?;
    let [received, sent] = [0, 1].map(|port| (last[port] - first[port]) as f64);
    ensure!(
        (sent / received - 1.0).abs() < 0.01,
        "{received} frames arrived, but {sent} were forwarded"
    );
    Ok(sent / (end - start).as_secs_f64() / 1e6)
}

fn measure_lotka(Ports { core, hugepages, devices: [input, output] }: &Ports) -> Result<f64> {
    let config = format!(
        "runtime = {{ workers = [{core}], hugepages = {hugepages} }}
        route = [{{ prefix = '198.18.1.0/24', via = '198.18.9.2' }}]
        neighbor = [{{ address = '198.18.9.2', mac = '02:00:00:00:02:02' }}]
        [[port]]\nname = 'in'\ndevice = 'vdev:{input}'\naddresses = ['198.18.0.1/24']\nmac = '02:00:00:00:00:01'
        [[port]]\nname = 'out'\ndevice = 'vdev:{output}'\naddresses = ['198.18.9.1/24']"
    );
    let router = Router::start(Path::new(env!("CARGO_BIN_EXE_lotka")), None, &config)?;
    measure(|| {
        let ports = &router.stats()?["ports"];
        let count =
            |port: &str, key: &str| ports[port][key].as_u64().context("a counter is missing");
        Ok([count("in", "rx_packets")?, count("out", "tx_packets")?])
    })
}

/// The clock that the kernel reports for the CPU, in MHz.
fn cpu_mhz() -> Result<f64> {
    let info = fs::read_to_string("/proc/cpuinfo")?;
    let line = info
        .lines()
        .rfind(|line| line.starts_with("cpu MHz"))
        .context("the CPU's clock is not known")?;
    Ok(line.rsplit(' ').next().unwrap_or_default().parse()?)
}

fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let frames = scratch.path().join("frames.pcap");
    write_frames(&frames)?;
    let ports = Ports {
        core: core_affinity::get_core_ids()
            .and_then(|mut cores| cores.pop())
            .context("no core is known")?
            .id,
        hugepages: std::env::args().any(|argument| argument == "--hugepages"),
        devices: [
            format!("net_pcap0,rx_pcap={},infinite_rx=1", frames.display()),
            "net_null1,no-rx=1".into(),
        ],
    };
    println!("Building l3fwd...");
    let l3fwd = L3fwd::build(Path::new(env!("CARGO_TARGET_TMPDIR")))?;

    let pages = if ports.hugepages { "huge" } else { "normal" };
    println!("IPv4, {FRAME_LEN}-byte frames, core {}, {pages} pages\n", ports.core);
    println!("pair  l3fwd Mpps  Lotka Mpps  ratio");
    let (mut theirs, mut ours, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for pair in 1..=PAIRS {
        let (peer, lotka) = (l3fwd.measure(&ports)?, measure_lotka(&ports)?);
        println!("{pair:<4}  {peer:>10.2}  {lotka:>10.2}  {:>5.2}", lotka / peer);
        theirs.push(peer);
        ours.push(lotka);
        ratios.push(lotka / peer);
    }

    let mhz = cpu_mhz()?;
    println!("\nmedian   Mpps  cycles per packet at {mhz:.0} MHz");
    for (name, rates) in [("l3fwd", theirs), ("Lotka", ours)] {
        let mpps = percentile(&rates, 0.5);
        println!("{name:<6} {mpps:>6.2}  {:.0}", mhz / mpps);
    }
    let [lowest, median, highest] = [0.0, 0.5, 1.0].map(|part| percentile(&ratios, part));
    println!("\nLotka / l3fwd: {median:.2} (from {lowest:.2} to {highest:.2})");
    Ok(())
}
