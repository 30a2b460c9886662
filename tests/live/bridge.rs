//! Two hosts on one link, with bridges between them.

use anyhow::Result;
use lotka_lab::{Namespace, wait_for};

use crate::{
    network::{Network, RIGHT},
    wire::Wire,
};

/// A bridge between the devices `lan` and `wan`. `keys` follow the second.
pub fn bridge([lan, wan]: [&str; 2], keys: &str) -> String {
    format!(
        "[[port]]\nname = 'lan'\ndevice = '{lan}'\n[[port]]\nname = 'wan'\ndevice = '{wan}'\n{keys}
        [[bridge]]\nports = ['lan', 'wan']\n"
    )
}

/// Makes each host look for the other on its own link.
fn join_subnets(network: &Network) -> Result<()> {
    let script = "ip route add 198.18.0.0/16 dev eth0; ip route add 2001:db8::/32 dev eth0";
    [&network.left, &network.right].into_iter().try_for_each(|host| host.shell(script).map(drop))
}

#[test]
fn every_kind_of_device_bridges_tcp() -> Result<()> {
    supervised!(needs_root, alone);
    let (mut network, folder) = (Network::new()?, tempfile::tempdir()?);
    let [vhost, virtio, memif] = [("vhost", "a"), ("virtio", "a"), ("memif", "b")]
        .map(|(kind, name)| format!("{kind}:{}/{name}", folder.path().display()));
    for devices in [["af_xdp:lan", &vhost], [&virtio, &memif], [&memif, "af_packet:wan"]] {
        network.start(&bridge(devices, ""))?;
    }
    join_subnets(&network)?;
    for address in RIGHT {
        network.left.shell(&format!("ping -c 1 -w 10 -t 1 {address}"))?;
        network.copy(address, 2_000_000)?.start()?.finish()?;
    }
    network.stop()
}

/// Headers that lie between the MACs and an IP packet, in place of its EtherType.
type Headers = fn(&[u8]) -> Vec<u8>;

fn tag(frame: &[u8]) -> Vec<u8> {
    [&[0x81, 0, 0, 7], &frame[12..14]].concat()
}

fn pppoe(frame: &[u8]) -> Vec<u8> {
    let [high, low] = (frame.len() as u16 - 12).to_be_bytes();
    vec![0x88, 0x64, 0x11, 0, 0, 1, high, low, 0, 0x21]
}

/// Not every kernel has 802.1Q and PPPoE, so the test itself wraps the IPv4 between `host` and
/// the tap `name` in `middle`.
fn wrapped_link(
    host: &Namespace,
    middle: &Namespace,
    name: &str,
    headers: Headers,
) -> Result<[Wire; 2]> {
    let (inner, outer) = (Wire::tap(host, "eth0")?, Wire::tap(middle, name)?);
    middle.shell(&format!("ip link set dev {name} up"))?;
    host.shell("ip link set dev eth0 mtu 1492")?;
    inner.pass_to(&outer, move |frame| match frame[12..14] {
        [8, 0] => [&frame[..12], &headers(frame), &frame[14..]].concat(),
        _ => frame.into(),
    })?;
    outer.pass_to(&inner, move |frame| match frame[12] {
        0x81 | 0x88 => [&frame[..12], &[8, 0], &frame[12 + headers(frame).len()..]].concat(),
        _ => frame.into(),
    })?;
    Ok([inner, outer])
}

#[test]
fn a_tagged_and_a_pppoe_download_are_steered() -> Result<()> {
    supervised!(needs_root, alone);
    for headers in [tag, pppoe] {
        let mut network = Network::without_links()?;
        let _lan = wrapped_link(&network.left, &network.middle, "lan", headers)?;
        let _wan = wrapped_link(&network.right, &network.middle, "wan", headers)?;
        network.configure_hosts()?;
        join_subnets(&network)?;
        let keys = "rate = '20mbit'\npipeline = 'edge'\ndelay = '10ms'";
        network.start(&bridge(["af_packet:lan", "af_packet:wan"], keys))?;
        network.copy(RIGHT[0], 2_000_000)?.start()?.finish()?;

        let wan = &network.routers[0].stats()?["ports"]["wan"];
        let count = |name| wan["queue"]["steering"][name].as_u64();
        assert!(
            count("steered_packets") > Some(1000) && count("windows_lowered") > Some(100),
            "{wan}"
        );
        network.stop()?;
    }
    Ok(())
}

#[test]
fn a_lost_link_is_propagated_and_given_back() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::new()?;
    join_subnets(&network)?;
    network.start(&(bridge(["af_packet:lan", "af_packet:wan"], "") + "propagate_link = true"))?;
    let wait_for_carrier = |host: &Namespace, wanted: bool| {
        wait_for("a host's link to change", || {
            Ok((host.shell("ip link show eth0")?.contains("LOWER_UP") == wanted).then_some(()))
        })
    };
    let Network { left, right, routers, .. } = &mut network;
    for (cut, other) in [(&*left, &*right), (&*right, &*left)] {
        cut.shell("ip link set eth0 down")?;
        wait_for_carrier(other, false)?;
        cut.shell("ip link set eth0 up; ip route add 198.18.0.0/16 dev eth0")?;
        wait_for_carrier(other, true)?;
        wait_for("both links", || {
            let ports = routers[0].stats()?["ports"].take();
            Ok((ports["lan"]["link_up"] == true && ports["wan"]["link_up"] == true).then_some(()))
        })?;
        left.shell(&format!("ping -c 1 -i 0.1 -w 5 {}", RIGHT[0]))?;
    }
    left.shell("ip link set eth0 down")?;
    wait_for_carrier(right, false)?;
    routers[0].stop()?;
    wait_for_carrier(right, true)
}
