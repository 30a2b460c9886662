use std::{net::UdpSocket, thread, time::Duration};

use anyhow::Result;
use lotka_lab::{Pings, percentile, wait_for};

use crate::{
    network::{Network, RIGHT, port, routes_via},
    support::bounds::{self, Limit},
};

#[test]
fn af_packet_and_af_xdp_carry_unshaped_tcp() -> Result<()> {
    supervised!(needs_root, alone);
    for kind in ["af_packet", "af_xdp"] {
        let network = Network::with_router(kind, "mac = '02:00:00:00:00:77'")?;
        network.assert_traffic_flows()?;
        network.stop()?;
    }
    Ok(())
}

/// A router whose two taps are the hosts' interfaces.
fn over_taps() -> Result<Network> {
    let mut network = Network::without_links()?;
    network.start(&(port("lan", "tap:lan", 0, 1, "") + &port("wan", "tap:wan", 2, 1, "")))?;
    for (tap, host) in [("lan", &network.left), ("wan", &network.right)] {
        network
            .middle
            .shell(&format!("ip link set dev {tap} down netns {} name eth0", host.id()))?;
    }
    network.configure_hosts()?;
    Ok(network)
}

#[test]
fn taps_carry_tcp() -> Result<()> {
    supervised!(needs_root, alone);
    let network = over_taps()?;
    network.assert_traffic_flows()?;
    network.stop()
}

/// Linux answers while the worker is still writing to the tap, which it has just found empty.
#[test]
fn an_answer_on_a_tap_wakes_the_worker_as_one_on_af_packet_does() -> Result<()> {
    supervised!(needs_root, alone);
    let (taps, sockets) = (over_taps()?, Network::with_router("af_packet", "")?);
    let ping = |network: &Network| -> Result<f64> {
        let pings = Pings::at_rate(&network.left, RIGHT[0], 300, 300)?;
        Ok(percentile(&pings.round_trips()?, 0.5))
    };
    bounds::check(|figures| {
        let longer = ping(&taps)? - ping(&sockets)?;
        // A worker that has used up its wakes sleeps for 0.5 ms, twice in a round trip.
        figures.at_most("the taps' extra round trip in ms", longer, Limit::always(0.1));
        Ok(())
    })?;
    taps.stop().and(sockets.stop())
}

#[test]
fn two_routers_meet_over_vhost_user_and_over_memif() -> Result<()> {
    supervised!(needs_root, alone);
    for (listening, connecting) in [("vhost", "virtio"), ("memif", "memif")] {
        let (mut network, folder) = (Network::new()?, tempfile::tempdir()?);
        let socket = folder.path().join("link.sock");
        let link = |kind, host| port("link", &format!("{kind}:{}", socket.display()), 1, host, "");
        network.start(
            &(port("lan", "af_packet:lan", 0, 1, "") + &link(listening, 1) + &routes_via(2)),
        )?;
        network.start(
            &(port("wan", "af_packet:wan", 2, 1, "") + &link(connecting, 2) + &routes_via(1)),
        )?;
        network.assert_traffic_flows()?;
        network.stop()?;
    }
    Ok(())
}

#[test]
fn two_workers_spread_flows_and_share_one_shaper() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router(
        "af_packet",
        "rate = '50mbit'\npipeline = 'fq-codel'\n[runtime]\nworkers = [0, 1]",
    )?;
    assert!(network.routers[0].process.output().contains("rx_queues=2"));
    bounds::check(|figures| {
        let goodput =
            network.transfer(RIGHT[0], "--time 3 --parallel 16 --congestion cubic")?.goodput()?;
        assert!(goodput <= 48.5, "{goodput} Mbit/s");
        figures.at_least("the goodput in Mbit/s", goodput, Limit::always(44.0));
        Ok(())
    })?;
    network.stop()
}

#[test]
fn a_devices_own_drops_are_reported() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_packet", "")?;
    let (router, pid) = (&network.routers[0], network.routers[0].process.id());
    network.left.shell(&format!(
        "ping -c 1 -w 5 198.18.2.2; kill -STOP {pid}
        bash -c 'for i in {{1..500}}; do printf %60000s > /dev/udp/198.18.2.2/9; done' || true
        kill -CONT {pid}"
    ))?;
    assert!(router.stats()?["ports"]["lan"]["rx_missed"].as_u64() > Some(0));
    network.stop()
}

#[test]
fn frames_that_the_kernel_refuses_are_counted_and_hold_nothing_up() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_packet", "")?;
    network.middle.shell("ip link set dev wan mtu 1300")?;
    network
        .left
        .shell("ping -c 1 -w 5 198.18.2.2; ! ping -c 5 -i 0.01 -W 0.1 -s 1400 198.18.2.2")?;
    network.left.shell("ping -c 1 -w 5 198.18.2.2")?;
    let port = &network.routers[0].stats()?["ports"]["wan"];
    assert!(port["tx_errors"] == 5 && port["drops"]["tx_stalled"].is_null(), "{port}");
    network.stop()
}

#[test]
fn af_xdp_loses_nothing_while_its_buffers_pass_through_the_whole_pool() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_xdp", "rate = '0.2gbit'\n[runtime]\nhugepages = false")?;
    let router = &network.routers[0];
    network.left.shell("ping -c 1 -w 5 198.18.2.2")?;
    let socket = network.left.within(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let arrived = || -> Result<u64> {
        let line = network.right.shell("nstat -asz UdpNoPorts")?;
        Ok(line.split_whitespace().nth(2).unwrap_or_default().parse()?)
    };
    // A queue that fills and drains takes its buffers from the pool's ring, and not the same few.
    let (total, mut sent) = (router.stats()?["buffers"]["total"].as_u64().unwrap(), 0);
    while sent < 2 * total {
        router.control(&["set", "wan", "rate", "0bit"])?;
        for _ in 0..18 {
            (0..50).try_for_each(|_| socket.send_to(&[0; 200], "198.18.2.2:9").map(drop))?;
            thread::sleep(Duration::from_micros(200));
        }
        router.control(&["set", "wan", "rate", "0.2gbit"])?;
        sent += 900;
        wait_for("every datagram", || Ok((arrived()? == sent).then_some(())))?;
    }
    network.stop()
}

#[test]
fn an_interface_that_is_slower_than_its_port_leaves_the_queue_to_the_pipeline() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_packet", "pipeline = 'fq-codel'")?;
    network.middle.shell("tc qdisc add dev wan root tbf rate 10mbit burst 10k limit 10m")?;
    bounds::check(|figures| {
        let mut transfer =
            network.transfer(RIGHT[0], "--time 3 --parallel 4 --congestion cubic")?;
        let ping = percentile(&Pings::start(&network.left, RIGHT[0], 50)?.round_trips()?, 0.5);
        figures.at_least("the goodput in Mbit/s", transfer.goodput()?, Limit::always(8.5));
        // The socket's whole buffer would take over 100 ms to drain.
        figures.at_most("the ping in ms", ping, Limit { quiet: 15.0, busy: 25.0 });
        Ok(())
    })?;
    network.stop()
}
