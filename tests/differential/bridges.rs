//! The same frames through Lotka's bridge and through Linux's.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use lotka_lab::Namespace;

use crate::{
    captured,
    cases::{self, Case},
    documented,
    routers::{HOST_MAC, Lotka, ROUTER_MAC, TAG, TWO_TAGS},
    support,
    wire::Wire,
};

const MTU: usize = 9000;
/// An EtherType for experiments (IEEE 802).
const EXPERIMENTAL: &[u8] = &[0x88, 0xb5];

struct Linux {
    wires: [Wire; 2],
    _namespace: Namespace,
}

impl Linux {
    /// A bridge that leaves IP alone. `learning` is `on` or `off`.
    fn new(learning: &str) -> Result<Self> {
        let namespace = Namespace::silent()?;
        let wires = [Wire::tap(&namespace, "a")?, Wire::tap(&namespace, "b")?];
        namespace.shell(&format!(
            "for switch in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $switch ] || echo 0 > $switch; done
            ip link add joined up type bridge mcast_snooping 0
            for port in a b; do
                ip link set dev $port mtu {MTU} master joined up
                bridge link set dev $port learning {learning}
            done
            until [ $(bridge link | grep -c forwarding) = 2 ]; do sleep 0.02; done"
        ))?;
        Ok(Self { wires, _namespace: namespace })
    }

    /// The frames that leave the second port when `frame` enters the first.
    fn exchange(&self, frame: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mark = [&[0xff; 6][..], &[2; 6], EXPERIMENTAL, b"nothing more"].concat();
        self.wires[0].socket.send(frame)?;
        self.wires[0].socket.send(&mark)?;
        let (mut sent, mut buffer) = (Vec::new(), [0; 10_000]);
        while let len = self.wires[1].socket.recv(&mut buffer)?
            && buffer[..len] != mark
        {
            sent.push(buffer[..len].to_vec());
        }
        Ok(sent)
    }
}

/// Fails unless the differences over `cases` are the `expected` ones. Returns how many frames
/// both bridges passed unchanged.
fn compare(
    linux: &Linux,
    cases: &[Case],
    mut expected: BTreeMap<&str, [&str; 2]>,
) -> Result<usize> {
    let mut lotka = Lotka::with_config(&format!(
        "bridge = [{{ ports = ['a', 'b'] }}]
        port = [{{ name = 'a', device = 'tap:a', mtu = {MTU} }},
                {{ name = 'b', device = 'tap:b', mtu = {MTU}, pipeline = 'fq-codel' }}]"
    ))?;
    let (mut alike, mut surprises) = (0, Vec::new());
    for Case { name, frame, .. } in cases {
        let (ports, ours): (Vec<_>, Vec<_>) =
            lotka.sent_after(frame, Duration::from_millis(100)).into_iter().unzip();
        assert!(ports.iter().all(|&port| port == 1), "{name} came back");
        let found = [linux.exchange(frame)?, ours].map(|sent| match &sent[..] {
            [] => "nothing",
            [only] if only == frame => "the frame",
            _ => "something else",
        });
        match found {
            ["the frame", "the frame"] => alike += 1,
            ["nothing", "nothing"] => {}
            _ if expected.remove(name.as_str()) == Some(found) => {}
            [theirs, ours] => surprises.push(format!("| {name} | {theirs} | {ours} |")),
        }
    }
    surprises.extend(expected.keys().map(|name| format!("`{name}` is listed but does not differ")));
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
    println!("{} frames in, and {alike} alike out", cases.len());
    Ok(alike)
}

/// Frames that only a bridge treats in a way of their own.
fn link_layer_cases() -> Vec<Case> {
    let case = |name: &str, to: [u8; 6], from: [u8; 6], rest: &[&[u8]]| Case {
        name: name.into(),
        frame: [&to[..], &from, &rest.concat()].concat(),
        wait: Duration::ZERO,
    };
    let unicast = |name, rest: &[&[u8]]| case(name, ROUTER_MAC, HOST_MAC, rest);
    let reserved = |name, last, kind: &[u8]| {
        case(name, [1, 0x80, 0xc2, 0, 0, last], HOST_MAC, &[kind, &[1; 46]])
    };
    let filler: &[u8] = &[7; 46];
    let mut cases = vec![
        reserved("STP", 0, &[0, 38, 0x42, 0x42, 3]),
        reserved("A pause frame", 1, &[0x88, 8]),
        reserved("LACP", 2, &[0x88, 9]),
        reserved("802.1X", 3, &[0x88, 0x8e]),
        reserved("LLDP", 0xe, &[0x88, 0xcc]),
        case("From a multicast MAC", ROUTER_MAC, [3; 6], &[EXPERIMENTAL, filler]),
        case("From the all-zero MAC", ROUTER_MAC, [0; 6], &[EXPERIMENTAL, filler]),
        case("To a host on the side that it came from", HOST_MAC, [6; 6], &[EXPERIMENTAL, filler]),
        unicast("PPPoE discovery", &[&[0x88, 0x63, 0x11, 9, 0, 0, 0, 4], filler]),
        unicast("LCP", &[&[0x88, 0x64, 0x11, 0, 0, 1, 0, 6, 0xc0, 0x21], filler]),
        unicast("Only a header", &[EXPERIMENTAL]),
        unicast("Three tags", &[TWO_TAGS, TAG, EXPERIMENTAL, filler]),
        unicast("Full", &[EXPERIMENTAL, &[7; MTU]]),
        unicast("Full, with two tags", &[TWO_TAGS, EXPERIMENTAL, &[7; MTU]]),
        unicast("Untagged, and 8 bytes over the MTU", &[EXPERIMENTAL, &[7; MTU + 8]]),
        unicast("Too long", &[EXPERIMENTAL, &[7; MTU + 9]]),
    ];
    // Every 61st EtherType or length, none of which is a tag's.
    let kinds = (0..=u16::MAX).step_by(61).map(u16::to_be_bytes);
    cases.extend(kinds.map(|kind| unicast("Another type", &[&kind, filler])));
    cases
}

#[test]
fn generated_frames_differ_only_as_documented() -> Result<()> {
    supervised!(needs_root);
    let cases: Vec<_> = cases::all().into_iter().chain(link_layer_cases()).collect();
    let expected = documented("| Frame | Linux's bridge | Lotka's |");
    let alike = compare(&Linux::new("on")?, &cases, expected)?;
    assert!(alike > 2000, "{alike}");
    Ok(())
}

#[test]
fn real_captures_do_not_differ() -> Result<()> {
    let Some(folder) = support::shared_data("captures") else { return Ok(()) };
    supervised!(needs_root);
    // A capture has both directions, so a bridge that learns would find every host on one side.
    let mut cases = captured(&folder)?;
    // Captures on a loopback interface have no MACs, which the generated frames cover.
    for Case { frame, .. } in cases.iter_mut().filter(|case| case.frame[6..12] == [0; 6]) {
        frame[6..12].copy_from_slice(&HOST_MAC);
    }
    assert_eq!(compare(&Linux::new("off")?, &cases, BTreeMap::new())?, cases.len());
    Ok(())
}
