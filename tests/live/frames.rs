//! Tagged, oversized and jumbo frames on real devices. Nothing here asks for speed, so that
//! `make memcheck` can run it under Valgrind.

use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::PacketBuilder;
use lotka_lab::wait_for;

use crate::{
    network::{Network, RIGHT, port},
    wire::Wire,
};

/// Two routers on a trunk of these `devices`. IPv4 crosses it with one tag, and IPv6 with two.
fn cross_a_trunk(mut network: Network, devices: [&str; 2]) -> Result<()> {
    for (own, (name, link)) in [(1, ("lan", 0)), (2, ("wan", 2))] {
        let (device, other) = (devices[usize::from(own) - 1], 3 - own);
        network.start(&format!(
            "{}{}{}{}
            [[route]]\nprefix = '0.0.0.0/0'\nvia = '198.18.4.{other}'
            [[route]]\nprefix = '::/0'\nvia = '2001:db8:5::{other}'",
            port(name, &format!("af_packet:{name}"), link, 1, ""),
            port("trunk", device, 1, own, ""),
            port("one", "vlan:trunk:100", 4, own, "mtu = 1492"),
            port("two", "vlan:trunk:200:30", 5, own, "mtu = 1492"),
        ))?;
    }
    for (address, vlan) in RIGHT.into_iter().zip(["one", "two"]) {
        network.left.shell(&format!("ping -c 1 -w 20 {address}"))?;
        network.copy(address, 500_000)?.start()?.finish()?;
        let ports = &network.routers[1].stats()?["ports"];
        assert!(ports[vlan]["rx_bytes"].as_u64() > Some(500_000), "{ports}");
        assert!(ports["trunk"]["drops"]["unknown_vlan"].is_null(), "{ports}");
    }
    network.stop()
}

fn cross_a_veth_trunk(kind: &str) -> Result<()> {
    supervised!(needs_root, alone);
    for offload in ["on", "off"] {
        let network = Network::new()?;
        network.middle.shell(&format!(
            "for end in near far; do ethtool -K $end rxvlan {offload} rx-vlan-stag-hw-parse {offload}; done"
        ))?;
        cross_a_trunk(network, [&format!("{kind}:near"), &format!("{kind}:far")])?;
    }
    Ok(())
}

#[test]
fn vlans_cross_af_packet_with_rxvlan_on_and_off() -> Result<()> {
    cross_a_veth_trunk("af_packet")
}

#[test]
fn vlans_cross_af_xdp_with_rxvlan_on_and_off() -> Result<()> {
    cross_a_veth_trunk("af_xdp")
}

#[test]
fn vlans_cross_vhost_user() -> Result<()> {
    supervised!(needs_root, alone);
    let folder = tempfile::tempdir()?;
    let devices =
        ["vhost", "virtio"].map(|kind| format!("{kind}:{}/trunk", folder.path().display()));
    cross_a_trunk(Network::new()?, devices.each_ref().map(String::as_str))
}

/// What Linux hands a device for 50 UDP datagrams of 1000 bytes: a `virtio_net_hdr` and one frame.
fn oversized(is_v6: bool, tags: &[u8]) -> Result<Vec<u8>> {
    const NEEDS_CHECKSUM: u8 = 1;
    const UDP_SEGMENTATION: u8 = 5;
    let link = PacketBuilder::ethernet2([2; 6], [2, 0, 0, 0, 0, 1]);
    let host = |link| std::net::Ipv6Addr::new(0x2001, 0xdb8, link, 0, 0, 0, 0, 2).octets();
    let ip = if is_v6 {
        link.ipv6(host(0), host(2), 64)
    } else {
        link.ipv4([198, 18, 0, 2], [198, 18, 2, 2], 64)
    };
    let mut frame = Vec::new();
    ip.udp(1, 9).write(&mut frame, &[7; 50_000])?;
    frame.splice(12..12, tags.iter().copied());
    let headers = (frame.len() - 50_000) as u16;
    let words = [headers, 1000, headers - 8, 6].map(u16::to_ne_bytes);
    Ok([&[NEEDS_CHECKSUM, UDP_SEGMENTATION], words.as_flattened(), &frame].concat())
}

#[test]
fn oversized_udp_arrives_as_sound_datagrams_and_the_shaper_charges_each() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::new()?;
    network.start(
        &(port("lan", "af_packet:lan", 0, 1, "mac = '02:00:00:00:00:01'")
            + &port("wan", "af_packet:wan", 2, 1, "rate = '2mbit'")
            + &port("one", "vlan:lan:100", 4, 1, "")
            + &port("two", "vlan:lan:200:30", 5, 1, "mtu = 1492")),
    )?;
    // PACKET_VNET_HDR.
    let wire = Wire::sender(&network.left, "eth0", ",setsockopt-int=263:15:1")?;
    for (address, counter) in RIGHT.into_iter().zip(["UdpNoPorts", "Udp6NoPorts"]) {
        network.left.shell(&format!("ping -c 1 -w 20 {address}"))?;
        let start = Instant::now();
        for tags in [&[][..], &[0x81, 0, 0, 100], &[0x88, 0xa8, 0, 200, 0x81, 0, 0, 30]] {
            wire.socket.send(&oversized(address.contains(':'), tags)?)?;
        }
        // Linux counts a datagram here only if its checksum is right.
        wait_for("150 datagrams", || {
            let line = network.right.shell(&format!("nstat -asz {counter}"))?;
            Ok((line.split_whitespace().nth(2) == Some("150")).then_some(()))
        })?;
        assert!(start.elapsed() > Duration::from_millis(600), "{:?}", start.elapsed());
    }
    let ports = &network.routers[0].stats()?["ports"];
    assert!(ports["one"]["rx_packets"] == 100 && ports["two"]["rx_packets"] == 100, "{ports}");
    network.stop()
}

#[test]
fn jumbo_frames_pass_whole_and_reach_a_twin() -> Result<()> {
    pass_jumbo_frames("af_packet", 9000)
}

#[test]
fn af_xdp_carries_the_longest_frames_that_a_config_allows_it() -> Result<()> {
    pass_jumbo_frames("af_xdp", 3494)
}

fn pass_jumbo_frames(kind: &str, mtu: u64) -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::new()?;
    network.middle.shell(&format!("ip link set lan mtu {mtu}; ip link set wan mtu {mtu}"))?;
    for host in [&network.left, &network.right] {
        host.shell(&format!("ip link set eth0 mtu {mtu}"))?;
    }
    let port = |name, link| {
        port(name, &format!("{kind}:{name}"), link, 1, &format!("mtu = {mtu}\ntwin = '{name}0'"))
    };
    network.start(&(port("lan", 0) + &port("wan", 2)))?;
    for ((address, twin), data) in
        RIGHT.into_iter().zip(["198.18.0.1", "2001:db8::1"]).zip([mtu - 28, mtu - 48])
    {
        for to in [address, twin] {
            network.left.shell(&format!("ping -c 1 -w 20 -M do -s {data} {to}"))?;
        }
        network.copy(address, 2_000_000)?.start()?.finish()?;
    }
    let wan = &network.routers[0].stats()?["ports"]["wan"];
    assert!(
        wan["tx_bytes"].as_u64() > wan["tx_packets"].as_u64().map(|count| 4 * mtu / 9 * count),
        "{wan}"
    );
    network.stop()
}
