//! The Wireshark dissector, run by tshark on the frames of a source, two routers and a sink.

#[macro_use]
mod support;

use std::{collections::BTreeSet, fs, net::SocketAddr, process::Command};

use anyhow::Result;
use lotka::{
    Buffer, Config, Duration, HeapBuffer, Instant, Io, Router,
    control::Scheme,
    endpoint::{Path, Sink, Source},
};
use pcap_file::pcap::{PcapPacket, PcapWriter};

/// For each IP version: what stands before and after a subnet's number, and its prefix length.
const FAMILIES: [(&str, &str, u8); 2] = [("198.18.", ".", 24), ("2001:db8:", "::", 64)];

const KEY: &str = ", key = 'a key that is long enough for a loop'";

/// What a node has sent on each port.
#[derive(Default)]
struct Ports([Vec<HeapBuffer>; 2]);

impl Io for Ports {
    type Buffer = HeapBuffer;

    fn allocate(&mut self, len: usize) -> Option<HeapBuffer> {
        Some(HeapBuffer::from(&vec![0; len][..]))
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<HeapBuffer>) {
        self.0[port].append(frames);
    }
}

/// A router with a host on port 0, and a loop to the other router on port 1. The one with the
/// sink serves it at 8 Mbit/s, through `pipeline`. The loop has the further `keys`.
fn router(family: usize, has_sink: bool, pipeline: &str, keys: &str) -> Router<HeapBuffer> {
    let (start, dot, len) = FAMILIES[family];
    let (own, other, subnet, remote) = if has_sink { (2, 1, 2, 0) } else { (1, 2, 0, 2) };
    let egress =
        if has_sink { format!("rate = '8mbit', pipeline = '{pipeline}',") } else { "".into() };
    let text = format!(
        "port = [
           {{ {egress} name = 'lan', device = 'tap:a', addresses = ['{start}{subnet}{dot}1/{len}'] }},
           {{ name = 'path', device = 'tap:b', addresses = ['{start}1{dot}{own}/{len}'] }},
         ]
         neighbor = [
           {{ address = '{start}{subnet}{dot}2', mac = '02:00:00:00:01:01' }},
           {{ address = '{start}1{dot}{other}', mac = '02:00:00:00:00:02' }},
         ]
         loop = [{{ name = 'loop', peer = '{start}1{dot}{other}', id = 77{keys} }}]
         route = [{{ prefix = '{start}{remote}{dot}0/{len}', loop = 'loop' }}]"
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    Router::new(&Config::load(file.path()).unwrap_or_else(|error| panic!("{error}")), own)
}

/// The frames between the routers in the first 200 ms of a flow. Each step takes a millisecond.
fn frames(family: usize, scheme: &str, keys: &str) -> Vec<Vec<u8>> {
    frames_over(family, scheme, keys, |_| true)
}

/// The same, if only those frames of the source's router arrive that the path `delivers`.
fn frames_over(
    family: usize,
    scheme: &str,
    keys: &str,
    mut delivers: impl FnMut(&[u8]) -> bool,
) -> Vec<Vec<u8>> {
    let (start, dot, _) = FAMILIES[family];
    let end =
        |subnet, port| SocketAddr::new(format!("{start}{subnet}{dot}2").parse().unwrap(), port);
    let path = Path::new(end(0, 40_000), end(2, 5001), [2, 0, 0, 0, 1, 1], [2, 0, 0, 0, 0, 1]);
    let controller = scheme.parse::<Scheme>().unwrap().controller(1000);
    let (mut source, mut sink) = (Source::new(path, 1000, 42, controller), Sink::default());
    let mut routers = [false, true].map(|has_sink| router(family, has_sink, scheme, keys));
    let (mut sent, mut captured) = (<[Ports; 2]>::default(), Vec::new());
    for millis in 0..200 {
        let now = Instant::START + Duration::from_nanos(millis * 1_000_000);
        let [Ports([to_source, mut there]), Ports([mut to_sink, back])] = std::mem::take(&mut sent);
        captured.extend(there.iter().chain(&back).map(|frame| frame.frame().to_vec()));
        there.retain(|frame| delivers(frame.frame()));
        to_source.iter().for_each(|answer| assert!(source.receive(answer.frame(), now)));
        let mut data = Vec::new();
        source.poll(&mut Ports::default(), &mut data, now);
        to_sink.retain_mut(|frame| sink.receive(frame, now).unwrap().is_answer);
        for (index, bursts) in [[data, back], [to_sink, there]].into_iter().enumerate() {
            for (port, mut burst) in bursts.into_iter().enumerate() {
                routers[index].receive(port, &mut burst, &mut sent[index], now);
            }
            routers[index].poll(&mut sent[index], now);
        }
    }
    captured
}

/// For each frame that passes `filter`, its `fields` with spaces between them.
fn tshark(frames: &[Vec<u8>], options: &[&str], filter: &str, fields: &str) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut capture = PcapWriter::new(file.as_file()).unwrap();
    for frame in frames {
        let packet = PcapPacket::new(Default::default(), frame.len() as u32, &frame[..]).unwrap();
        capture.write_packet(&packet).unwrap();
    }
    let output = Command::new("tshark")
        .args(["-n", "-X", "lua_script:wireshark/lotka.lua", "-o", "udp.check_checksum:true"])
        .args(["-T", "fields", "-E", "separator=/s", "-Y", filter])
        .args(options)
        .args(fields.split(' ').flat_map(|field| ["-e", field]))
        .arg("-r")
        .arg(file.path())
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !errors.contains("Lua"), "{errors}");
    String::from_utf8(output.stdout).unwrap().lines().map(Into::into).collect()
}

#[test]
fn every_header_is_shown_with_its_values_in_both_ip_versions() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let old = format!("{KEY}, protocol = 1");
    for (family, ip, keys) in [(0, "ip", ""), (1, "ipv6", ""), (1, "ipv6", &old)] {
        let frames = frames(family, "cltcp", keys);
        let show = |filter, fields| tshark(&frames, &[], filter, fields);
        assert_eq!(
            show("!lotka_loop || _ws.expert || _ws.lua.error", "_ws.expert.message"),
            [""; 0]
        );

        let tags = if keys.is_empty() { 0 } else { frames.len() };
        assert_eq!(show("lotka_loop.tag", "frame.number").len(), tags);
        let [hello, welcome] = ["lotka_loop.kind == 3", "lotka_loop.kind == 4"]
            .map(|filter| BTreeSet::from_iter(show(filter, "lotka_loop.nonce")));
        assert!(hello == welcome && hello.len() == 2, "{hello:?}, {welcome:?}");

        let data = show(
            "lotka_transfer.kind == 0",
            "frame.protocols lotka_loop.id lotka_loop.offset \
             lotka_field.rate lotka_transfer.session lotka_transfer.sequence lotka_transfer.sent",
        );
        let layers =
            format!("eth:ethertype:{ip}:udp:lotka_loop:{ip}:lotka_field:udp:lotka_transfer");
        // At first, the source sends 1000 bytes every 8 ms.
        assert_eq!(data[1], format!("{layers} 77 2000 inf 42 1 8000000"));

        let answers = show("lotka_transfer.kind == 2", "lotka_transfer.received lotka_field.rate");
        assert_eq!(answers[0], "1 8e+06");
        let feedback = show(
            "lotka_loop.kind == 2 && lotka_loop.rate == 8000000",
            "lotka_loop.packets lotka_loop.bytes lotka_loop.echoed_offset lotka_loop.lost",
        );
        let (packets, counts) = feedback.last().unwrap().split_once(' ').unwrap();
        assert_eq!(counts, format!("{packets}000 {packets}000 0"));
    }
    Ok(())
}

#[test]
fn an_encrypted_loop_shows_its_handshake_and_envelopes_alone() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let frames = frames(0, "cltcp", KEY);
    let kinds = |filter| {
        let kinds = tshark(&frames, &[], filter, "lotka_loop.kind");
        Vec::from_iter(BTreeSet::from_iter(kinds.iter().map(|kind| kind.parse::<u8>().unwrap())))
    };
    assert_eq!(
        kinds("_ws.expert || !lotka_loop.tag || lotka_loop.offset || lotka_transfer"),
        [0; 0]
    );
    assert_eq!(kinds("lotka_loop.noise && lotka_loop.continues == 0"), [5, 6]);
    assert_eq!(kinds("lotka_loop.encrypted && lotka_loop.sequence > 0"), [0, 1, 2, 9]);
    Ok(())
}

#[test]
fn a_repair_is_shown_with_the_request_for_it() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let mut packets = 0;
    let frames = frames_over(0, "cltcp", "", |frame| {
        packets += u32::from(frame[43] == 0);
        frame[43] != 0 || packets != 5
    });
    let show = |filter, fields| tshark(&frames, &[], filter, fields);
    let fields = "lotka_loop.missing_first lotka_loop.missing_packets";
    assert_eq!(show("lotka_loop.missing_first", fields)[0], "5 1");
    let fields = "lotka_loop.number lotka_loop.predecessor lotka_transfer.sequence";
    assert_eq!(show("lotka_loop.kind == 7", fields), ["5 1 4"]);
    Ok(())
}

#[test]
fn a_cost_is_shown_with_its_slope() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let fields = "lotka_field.cost lotka_field.slope";
    let answers = tshark(&frames(0, "mcfc", ""), &[], "lotka_transfer.kind == 2", fields);
    let numbers: Vec<f64> = answers[10].split(' ').map(|text| text.parse().unwrap()).collect();
    // The derivative of 1 / (1 - f / f0) is its square over f0.
    let expected = numbers[0] * numbers[0] / (0.98 * 8e6);
    assert!(numbers[0] > 1.0 && (numbers[1] / expected - 1.0).abs() < 0.01, "{numbers:?}");
    Ok(())
}

#[test]
fn damaged_frames_raise_no_error_in_the_script() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let mut damaged = Vec::new();
    let mut frames = ["", KEY].map(|keys| frames(0, "mcfc", keys)).concat();
    frames.sort_by_key(Vec::len);
    frames.dedup_by_key(|frame| frame.len());
    for frame in &frames {
        for at in 42..frame.len().min(150) {
            damaged.push(frame[..at].to_vec());
            damaged.push(frame.clone());
            damaged.last_mut().unwrap()[at] ^= 0xfe;
        }
    }
    assert_eq!(tshark(&damaged, &[], "_ws.lua.error", "frame.number"), [""; 0]);
    for protocol in ["loop", "field", "transfer"] {
        let filter = format!("lotka_{protocol}.unreadable");
        assert!(!tshark(&damaged, &[], &filter, "frame.number").is_empty(), "{protocol}");
    }
    Ok(())
}

#[test]
fn a_preference_moves_a_dissector_to_another_number() -> Result<()> {
    if !support::has_program("tshark") {
        return Ok(());
    }
    supervised!();
    let (frames, options) = (frames(0, "cltcp", ""), ["-o", "lotka_field.protocol:254"]);
    let data = |options| tshark(&frames, options, "lotka_transfer.kind == 0", "frame.number");
    assert!(data(&options).is_empty() && !data(&[]).is_empty());
    Ok(())
}
