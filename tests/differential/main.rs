//! The same frames through Lotka and through the Linux kernel. What they send must be the same
//! to the byte, except where `docs/conformance.md` says what each does instead.

#[macro_use]
#[path = "../support/mod.rs"]
mod support;

mod bridges;
mod cases;
mod outcome;
mod packet;
mod routers;
#[allow(dead_code, reason = "shared with tests that use more of it")]
#[path = "../support/wire.rs"]
mod wire;

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use anyhow::Result;
use pcap_file::{
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader},
};

use self::{
    cases::Case,
    routers::{Linux, Lotka, ROUTER_MAC},
};

/// For each row of the manual's table with this `heading`: the frame, and what Linux and Lotka
/// send for it.
fn documented(heading: &str) -> BTreeMap<&'static str, [&'static str; 2]> {
    let manual = include_str!("../../docs/conformance.md");
    let table = manual.lines().skip_while(|line| !line.starts_with(heading));
    let row = |line: &'static str| {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        (cells[1], [cells[2], cells[3]])
    };
    table.skip(2).take_while(|line| line.starts_with('|')).map(row).collect()
}

/// Fails unless the differences over `cases` are the `expected` ones. Returns how many frames
/// both routers sent alike.
fn compare(cases: &[Case], mut expected: BTreeMap<&str, [&str; 2]>) -> Result<usize> {
    let (linux, mut lotka) = (Linux::new()?, Lotka::new()?);
    let (mut alike, mut surprises) = (0, Vec::new());
    for Case { name, frame, wait } in cases {
        let (theirs, ours) = (linux.exchange(frame, *wait)?, lotka.exchange(frame, *wait));
        let found = [theirs.to_string(), ours.to_string()];
        let row = expected.remove(name.as_str());
        let is_as_documented = row.map_or(theirs == ours, |[by_linux, by_lotka]| {
            // Where versions of Linux differ, one of them may agree with Lotka.
            let versions: Vec<_> = by_linux.split(" or ").collect();
            versions.contains(&found[0].as_str())
                && found[1] == by_lotka
                && (theirs != ours || versions.len() > 1)
        });
        if theirs == ours {
            alike += ours.len();
        }
        if !is_as_documented {
            let [by_linux, by_lotka] = found;
            surprises.push(format!(
                "| {name} | {by_linux} | {by_lotka} |\n  Linux: {theirs:?}\n  Lotka: {ours:?}"
            ));
        }
    }
    surprises
        .extend(expected.keys().map(|name| format!("`{name}` is listed but is no test frame")));
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
    println!("{} frames in, and {alike} alike out", cases.len());
    Ok(alike)
}

#[test]
fn generated_frames_differ_only_as_documented() -> Result<()> {
    supervised!(needs_root);
    let alike = compare(&cases::all(), documented("| Frame | Linux | Lotka |"))?;
    assert!(alike > 500, "{alike}");
    Ok(())
}

fn frames_of(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    if let Ok(reader) = PcapReader::new(file) {
        return reader.into_iter().map(|packet| Ok(packet?.data().to_vec())).collect();
    }
    let (mut reader, mut frames) = (PcapNgReader::new(file)?, Vec::new());
    while let Some((block, _)) = reader.next_block().transpose()? {
        if let Block::EnhancedPacket(packet) = block {
            frames.push(packet.data.to_vec());
        }
    }
    Ok(frames)
}

/// Every frame of the captures in `folder`.
fn captured(folder: &Path) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "pcap") {
            for (number, frame) in (1..).zip(frames_of(&fs::read(&path)?)?) {
                let name = format!("frame {number} of {}", path.display());
                cases.push(Case { name, frame, wait: Duration::ZERO });
            }
        }
    }
    Ok(cases)
}

#[test]
fn real_captures_do_not_differ() -> Result<()> {
    let Some(folder) = support::shared_data("captures") else { return Ok(()) };
    supervised!(needs_root);
    let mut cases = captured(&folder)?;
    for Case { frame, .. } in &mut cases {
        // What is for a link-local address was never meant for a router.
        let is_link_local = frame[12..14] == [0x86, 0xdd] && frame[38..40] == [0xfe, 0x80];
        if frame[0] & 1 == 0 && !is_link_local {
            frame[..6].copy_from_slice(&ROUTER_MAC);
        }
    }
    let alike = compare(&cases, BTreeMap::new())?;
    assert!(alike > 400, "{alike}");
    Ok(())
}
