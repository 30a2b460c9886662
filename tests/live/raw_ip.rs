//! A modem whose interface carries IP without Ethernet. A tun plays it.

use anyhow::Result;

use crate::{
    bridge::bridge,
    copy::Copy,
    network::{Network, RIGHT, port},
    wire::Wire,
};

/// Joins `wwan0` in the middle to the right host.
fn link_to_right(network: &Network) -> Result<[Wire; 2]> {
    let (near, far) = (Wire::tun(&network.middle, "wwan0")?, Wire::tun(&network.right, "eth0")?);
    near.pass_to(&far, <[u8]>::to_vec)?;
    far.pass_to(&near, <[u8]>::to_vec)?;
    Ok([near, far])
}

#[test]
fn tcp_is_routed_and_steered_over_a_raw_ip_link() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::without_links()?;
    network.middle.link("lan", &network.left, "eth0")?;
    let _link = link_to_right(&network)?;
    network.configure_hosts()?;
    network.start(&format!(
        "{}[[port]]\nname = 'wan'\ndevice = 'af_packet:wwan0'\nrate = '50mbit'\npipeline = 'edge'
        [[route]]\nprefix = '0.0.0.0/0'\nport = 'wan'
        [[route]]\nprefix = '::/0'\nport = 'wan'\nvia = 'fe80::1'",
        port("lan", "af_packet:lan", 0, 1, "")
    ))?;
    for (right, left) in RIGHT.into_iter().zip(["198.18.0.2", "2001:db8::2"]) {
        network.copy(right, 1_000_000)?.start()?.finish()?;
        Copy::new(&network.right, &network.left, left, 300_000)?.start()?.finish()?;
    }
    let wan = &network.routers[0].stats()?["ports"]["wan"];
    assert!(wan["queue"]["steering"]["steered_packets"].as_u64() > Some(1000), "{wan}");
    assert_eq!(wan["tx_errors"], 0);
    network.stop()
}

#[test]
fn a_tap_stands_in_for_a_raw_ip_interface() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::without_links()?;
    network.middle.shell("echo 0 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
    let _link = link_to_right(&network)?;
    let settings = "cd /proc/sys/net; cat ipv4/conf/wwan0/rp_filter ipv6/conf/wwan0/disable_ipv6";
    let before = network.middle.shell(settings)?;
    network
        .start(&bridge(["tap:eth0", "af_packet:wwan0"], "rate = 'auto'\ningress.rate = 'auto'"))?;
    // The host with the tap is the machine that Lotka runs on.
    std::mem::swap(&mut network.left, &mut network.middle);
    network.configure_hosts()?;
    for address in RIGHT {
        let pings = network.left.shell(&format!("ping -c 5 -i 0.02 -w 5 {address}"))?;
        assert!(!pings.contains("DUP"), "{pings}");
        network.copy(address, 300_000)?.start()?.finish()?;
    }
    network.routers[0].stop()?;
    assert_eq!(network.left.shell(settings)?, before);
    Ok(())
}
