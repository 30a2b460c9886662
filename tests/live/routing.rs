use anyhow::Result;
use lotka_lab::{Pings, percentile};

use crate::{
    network::{Network, RIGHT},
    support::bounds::{self, Limit},
};

fn hosts_ping_trace_and_fill_a_shaped_link(kind: &str) -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router(kind, "rate = '50mbit'\npipeline = 'fq-codel'")?;
    for (address, router) in RIGHT.into_iter().zip(["198.18.0.1", "2001:db8::1"]) {
        network.left.shell(&format!("ping -c 1 -w 5 {router}"))?;
        assert_eq!(network.traceroute(address)?, [router, address]);

        bounds::check(|figures| {
            let idle = percentile(&Pings::start(&network.left, address, 20)?.round_trips()?, 0.5);
            let mut transfer =
                network.transfer(address, "--time 4 --parallel 4 --congestion cubic")?;
            let loaded = percentile(&Pings::start(&network.left, address, 70)?.round_trips()?, 0.5);
            let goodput = transfer.goodput()?;
            println!(
                "{kind}, {address}: {goodput:.1} Mbit/s; ping {idle} ms idle, {loaded} ms loaded"
            );
            assert!(goodput <= 48.5, "{goodput} Mbit/s");
            figures.at_least("the goodput in Mbit/s", goodput, Limit::always(44.0));
            figures.at_most("the rise of the ping in ms", loaded - idle, Limit::always(5.0));
            Ok(())
        })?;
    }
    let neighbor = network.left.shell("ip -6 neighbor show 2001:db8::1")?;
    assert!(neighbor.contains("router REACHABLE"), "{neighbor}");
    network.stop()
}

#[test]
fn hosts_ping_trace_and_fill_a_shaped_link_on_af_packet() -> Result<()> {
    hosts_ping_trace_and_fill_a_shaped_link("af_packet")
}

#[test]
fn hosts_ping_trace_and_fill_a_shaped_link_on_af_xdp() -> Result<()> {
    hosts_ping_trace_and_fill_a_shaped_link("af_xdp")
}

#[test]
fn a_fifo_lets_the_same_ping_wait() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_packet", "rate = '50mbit'")?;
    bounds::check(|figures| {
        let mut transfer =
            network.transfer(RIGHT[0], "--time 4 --parallel 4 --congestion cubic")?;
        let loaded = percentile(&Pings::start(&network.left, RIGHT[0], 70)?.round_trips()?, 0.5);
        let goodput = transfer.goodput()?;
        assert!(goodput <= 48.5, "{goodput} Mbit/s");
        figures.at_least("the goodput in Mbit/s", goodput, Limit::always(44.0));
        figures.at_least("the ping in ms", loaded, Limit::always(20.0));
        Ok(())
    })?;
    network.stop()
}

#[test]
fn hosts_find_a_smaller_mtu_and_reassemble_fragments() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router("af_packet", "mtu = 1280")?;
    network.left.shell(&format!("ping -c 1 -w 5 -M dont -s 3000 {}", RIGHT[0]))?;
    network.assert_traffic_flows()?;
    network.stop()
}
