//! `lotka check` and `lotka replay`, as a user runs them.

#[macro_use]
mod support;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::Result;
use etherparse::{PacketBuilder, SlicedPacket};
use lotka_lab::run;
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter},
};
use serde_json::Value;
use tempfile::TempDir;

const ROUTER: &str = "
    route = [{ prefix = '0.0.0.0/0', via = '198.18.1.2' }, { prefix = '::/0', via = '2001:db8:1::2' }]
    neighbor = [{ address = '198.18.1.2', mac = '02:00:00:00:02:02' },
                { address = '2001:db8:1::2', mac = '02:00:00:00:02:02' }]
    [[port]]\nname = 'lan'\ndevice = 'pci:0000:8a:00.0'\naddresses = ['198.18.0.1/24']
    [[port]]\nname = 'wan'\ndevice = 'af_xdp:absent'\naddresses = ['198.18.1.1/24', '2001:db8:1::1/64']\n";
const EPOCH: Duration = Duration::from_secs(1_700_000_000);

/// A folder with `router.toml`, which is [`ROUTER`] with more keys on its second port.
struct Folder(TempDir);

impl Folder {
    fn new(wan_keys: &str) -> Result<Self> {
        let folder = Self(tempfile::tempdir()?);
        fs::write(folder.0.path().join("router.toml"), format!("{ROUTER}{wan_keys}"))?;
        Ok(folder)
    }

    fn lotka(&self, arguments: &str) -> Result<String> {
        run(Command::new(support::binary()).args(arguments.split(' ')).current_dir(&self.0))
    }

    /// Writes `in.pcap`: frames of 1000 bytes at these times, for another station's MAC.
    fn write_input(&self, times: impl Iterator<Item = Duration>) -> Result<()> {
        let mut pcap = PcapWriter::new(File::create(self.0.path().join("in.pcap"))?)?;
        for time in times {
            let headers =
                PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([198, 18, 0, 2], [198, 19, 0, 9], 64);
            let mut frame = Vec::new();
            headers.udp(1, 9).write(&mut frame, &[0; 958])?;
            pcap.write_packet(&PcapPacket::new(EPOCH + time, 1000, frame)?)?;
        }
        Ok(())
    }

    fn replay(&self, options: &str) -> Result<(Value, Vec<PcapPacket<'static>>)> {
        let stats = self.lotka(&format!(
            "replay router.toml --in lan=in.pcap --out wan=out.pcap --json{options}"
        ))?;
        let sent = PcapReader::new(File::open(self.0.path().join("out.pcap"))?)?.into_iter();
        Ok((serde_json::from_str(&stats)?, sent.collect::<Result<_, _>>()?))
    }
}

fn files(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    let paths: Vec<_> = paths
        .into_iter()
        .filter(|path| path.extension().is_some_and(|own| own == extension))
        .collect();
    assert!(!paths.is_empty(), "{} has no .{extension} file", folder.display());
    Ok(paths)
}

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[test]
fn every_example_config_and_pipeline_is_valid() -> Result<()> {
    supervised!();
    for config in files(&in_project("conf"), "toml")? {
        assert!(
            run(Command::new(support::binary()).arg("check").arg(config))?.contains("is valid")
        );
    }
    for pipeline in files(&in_project("pipelines"), "toml")? {
        let name = pipeline.file_stem().unwrap().to_string_lossy();
        assert!(
            Folder::new(&format!("pipeline = '{name}'"))?
                .lotka("check router.toml")?
                .contains("is valid")
        );
    }
    Ok(())
}

#[test]
fn the_manual_shows_the_recipes_as_they_are() -> Result<()> {
    let manual = fs::read_to_string(in_project("docs/recipes.md"))?;
    for kind in ["toml", "conf", "nft"] {
        for file in files(&in_project("conf/recipes"), kind)? {
            assert!(manual.contains(&fs::read_to_string(&file)?), "{} differs", file.display());
        }
    }
    Ok(())
}

#[test]
fn a_raw_ip_capture_is_routed_and_a_bridge_keeps_its_macs() -> Result<()> {
    supervised!();
    let folder = Folder::new("")?;
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut packet = Vec::new();
    PacketBuilder::ipv4([198, 18, 0, 2], [198, 19, 0, 9], 64)
        .udp(1, 9)
        .write(&mut packet, &[7; 72])?;
    PcapWriter::with_header(File::create(folder.0.path().join("in.pcap"))?, header)?
        .write_packet(&PcapPacket::new(EPOCH, 100, packet.clone())?)?;
    let (_, sent) = folder.replay("")?;
    assert!(
        matches!(&sent[..], [only] if only.data()[22] == 63 && only.data()[26..] == packet[12..])
    );

    let bridge = "port = [{ name = 'lan', device = 'tap:a' }, { name = 'wan', device = 'tap:b' }]
                  bridge = [{ ports = ['lan', 'wan'] }]";
    fs::write(folder.0.path().join("router.toml"), bridge)?;
    folder.write_input([Duration::ZERO].into_iter())?;
    assert_eq!(folder.replay(" --any-mac")?.1[0].data()[..6], [4; 6]);
    Ok(())
}

/// A block with a `[[port]]` is a whole config. The packaged one is also tried with its example.
#[test]
fn every_config_in_the_manual_and_the_package_is_valid() -> Result<()> {
    supervised!();
    let packaged = fs::read_to_string(in_project("packaging/lotka.toml"))?;
    let uncomment = |line| str::strip_prefix(line, '#').filter(|rest| !rest.starts_with(' '));
    let example: Vec<_> = packaged.lines().map(|line| uncomment(line).unwrap_or(line)).collect();
    let mut configs = vec![example.join("\n"), packaged];
    for page in files(&in_project("docs"), "md")?.into_iter().chain([in_project("README.md")]) {
        let text = fs::read_to_string(page)?;
        let blocks = text.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
        configs.extend(blocks.filter(|block| block.contains("[[port]]")).map(String::from));
    }
    assert!(configs.len() > 2, "the manual has configs");
    let folder = Folder::new("")?;
    for config in configs {
        fs::write(folder.0.path().join("router.toml"), &config)?;
        folder.lotka("check router.toml").map_err(|error| error.context(config))?;
    }
    Ok(())
}

#[test]
fn check_warns_of_the_examples_key_and_of_no_other() -> Result<()> {
    supervised!();
    for (file, is_placeholder) in [
        ("conf/auto.toml", false),
        ("conf/loop-auto.toml", true),
        ("conf/loop-listen.toml", true),
        ("tests/formats/1/config.toml", false),
    ] {
        let output = Command::new(support::binary()).arg("check").arg(in_project(file)).output()?;
        let log = String::from_utf8(output.stderr)?;
        assert_eq!(log.contains("the key of the examples"), is_placeholder, "{file}: {log}");
    }
    Ok(())
}

/// The files in `tests/formats` use every key of their format version, and never change.
#[test]
fn files_of_every_format_version_still_open() -> Result<()> {
    supervised!();
    let config = in_project("tests/formats/1/config.toml");
    let summary = run(Command::new(support::binary()).arg("check").arg(config))?;
    assert!(summary.ends_with("(ports: 9, routes: 3, loops: 2)\n"), "{summary}");
    Ok(())
}

#[test]
fn run_refuses_a_bad_config_before_it_touches_anything() -> Result<()> {
    supervised!();
    let folder = Folder::new("rate = '10mbps'")?;
    for command in ["check", "run"] {
        let error = folder.lotka(&format!("{command} router.toml")).unwrap_err().to_string();
        assert!(error.contains("error: router.toml:13: `mbps` is bytes per second"), "{error}");
    }
    assert_eq!(fs::read_dir(&folder.0)?.count(), 1);
    Ok(())
}

#[test]
fn replay_shapes_on_the_captures_clock_and_drains_at_the_end() -> Result<()> {
    supervised!();
    let folder = Folder::new("rate = '8mbit'")?;
    let year = Duration::from_secs(365 * 24 * 3600);
    folder.write_input([Duration::ZERO; 1200].into_iter().chain([year; 3]))?;

    let (stats, sent) = folder.replay(" --any-mac")?;
    let times: Vec<_> = sent.iter().map(|packet| packet.timestamp() - EPOCH).collect();
    let expected = (0..1001)
        .map(Duration::from_millis)
        .chain((0..3).map(|millis| year + Duration::from_millis(millis)));
    assert_eq!(times, expected.collect::<Vec<_>>());
    assert_eq!(stats["ports"]["wan"]["drops"], serde_json::json!({ "queue_full": 199 }));
    assert_eq!(stats["ports"]["lan"]["rx_packets"], 1203);

    let (stats, sent) = folder.replay("")?;
    assert!(sent.is_empty() && stats["ports"]["lan"]["drops"]["other_mac"] == 1203);
    Ok(())
}

#[test]
fn replay_names_what_is_wrong_and_destroys_no_input() -> Result<()> {
    supervised!();
    let folder = Folder::new("")?;
    folder.write_input([Duration::ZERO; 2].into_iter())?;
    let input = fs::read(folder.0.path().join("in.pcap"))?;
    fs::write(folder.0.path().join("cut.pcap"), &input[..1500])?;
    for (arguments, cause) in [
        ("--in lan=in.pcap --out wan=./in.pcap", "given twice"),
        ("--in lan=in.pcap --out wan=router.toml", "given twice"),
        ("--in dmz=in.pcap", "there is no port `dmz`"),
        ("--in lan=router.toml", "router.toml: not a pcap or pcapng file"),
        ("--in lan=cut.pcap", "cut.pcap: cannot read frame 2"),
    ] {
        let error =
            folder.lotka(&format!("replay router.toml {arguments}")).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(fs::read(folder.0.path().join("in.pcap"))?, input);
    Ok(())
}

#[test]
fn every_frame_of_real_captures_is_accounted_for() -> Result<()> {
    let Some(captures) = support::shared_data("captures") else { return Ok(()) };
    supervised!();
    let (folder, mut forwarded) = (Folder::new("pipeline = 'fq-codel'\nrate = '10mbit'")?, 0);
    for capture in files(&captures, "pcap")? {
        fs::write(folder.0.path().join("in.pcap"), fs::read(&capture)?)?;
        let (stats, sent) = folder.replay(" --any-mac")?;

        let number = |value: &Value| value.as_u64().unwrap();
        let (mut came, mut left) = (number(&stats["generated"]), number(&stats["consumed"]));
        for port in stats["ports"].as_object().unwrap().values() {
            came += number(&port["rx_packets"]);
            left += number(&port["tx_packets"])
                + port["drops"].as_object().unwrap().values().map(number).sum::<u64>();
        }
        assert!(came > 0 && came == left, "{}: {stats}", capture.display());
        assert!(sent.iter().all(|packet| SlicedPacket::from_ethernet(packet.data()).is_ok()));
        forwarded += sent.len();
    }
    assert!(forwarded > 400, "only {forwarded} frames were forwarded");
    Ok(())
}
