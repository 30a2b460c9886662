use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use lotka_lab::wait_for;

use crate::{
    copy::Copy,
    network::{Network, RIGHT, port},
    support::bounds::{self, Figures, Limit},
};

const KEY: &str = "key = 'correct horse battery staple'";

/// Routes to the hosts of `link`, through a loop to `peer`.
fn through_loop(link: u8, peer: &str) -> String {
    through_loop_with(link, peer, "")
}

fn through_loop_with(link: u8, peer: &str, keys: &str) -> String {
    format!(
        "[[loop]]\nname = 'peer'\npeer = '{peer}'\n{keys}
        [[route]]\nprefix = '198.18.{link}.0/24'\nloop = 'peer'
        [[route]]\nprefix = '2001:db8:{link}::/64'\nloop = 'peer'\n"
    )
}

#[test]
fn two_processes_carry_tcp_over_a_loop_that_follows_the_far_egress() -> Result<()> {
    supervised!(needs_root, alone);
    for (kind, near_address, far_address) in
        [("af_packet", "198.18.1.1", "198.18.1.2"), ("af_xdp", "2001:db8:1::1", "2001:db8:1::2")]
    {
        let mut network = Network::new()?;
        let port = |name, link, host, keys| port(name, &format!("{kind}:{name}"), link, host, keys);
        network.start(
            &(port("lan", 0, 1, "")
                + &port("near", 1, 1, "delay = '5ms'")
                + &through_loop(2, far_address)),
        )?;
        network.start(
            &(port("wan", 2, 1, "rate = '100mbit'")
                + &port("far", 1, 2, "delay = '5ms'")
                + &through_loop(0, near_address)),
        )?;
        let [near, far] = &network.routers[..] else { unreachable!() };
        let sender_reaches = |mbit: f64| {
            wait_for(&format!("the sender to pace at {mbit} Mbit/s"), || {
                let rate =
                    near.stats()?["loops"]["peer"]["sender"]["rate_bps"].as_f64().unwrap() / 1e6;
                Ok((0.9 * mbit..=mbit).contains(&rate).then_some(()))
            })
        };

        for address in RIGHT {
            bounds::check(|figures| {
                let options = "--time 3 --parallel 4 --congestion cubic";
                let goodput = network.transfer(address, options)?.goodput()?;
                let name = format!("the goodput over {kind} to {address} in Mbit/s");
                figures.at_least(&name, goodput, Limit { quiet: 85.0, busy: 70.0 });
                assert!(goodput < 97.0, "{goodput} Mbit/s passed a link of 100");
                Ok(())
            })?;
        }
        assert_eq!(network.traceroute(RIGHT[0])?.len(), 3);

        bounds::check(|figures| {
            far.control(&["set", "wan", "rate", "100mbit"])?;
            let mut transfer =
                network.transfer(RIGHT[0], "--time 3 --parallel 4 --congestion cubic")?;
            sender_reaches(100.0)?;
            far.control(&["set", "wan", "rate", "20mbit"])?;
            sender_reaches(20.0)?;
            println!("{}", near.control(&["stats"])?);
            figures.at_least(
                "the goodput after the cut in Mbit/s",
                transfer.goodput()?,
                Limit::always(15.0),
            );
            Ok(())
        })?;

        // The far port is a plain FIFO, and the loop keeps it short.
        let waited = far.stats()?["ports"]["wan"]["queue"]["delay_ms"]["p95"].as_f64().unwrap();
        assert!(waited < 15.0, "packets waited {waited} ms at the far router");
        network.stop()?;
    }
    Ok(())
}

/// Checks that `copy` moves on within a second.
fn assert_resumes(copy: &Copy, after: &str) -> Result<()> {
    let (before, start) = (copy.received(), Instant::now());
    wait_for("traffic", || Ok((copy.received() > before + 200_000).then_some(())))?;
    println!("200 kB had arrived {:?} after {after}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(1));
    Ok(())
}

#[test]
fn a_connection_survives_killed_routers_and_an_outage() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::new()?;
    let through_loop = |link, peer| through_loop_with(link, peer, KEY);
    let configs = [
        port("lan", "af_packet:lan", 0, 1, "")
            + &port("near", "af_packet:near", 1, 1, "delay = '10ms'")
            + &through_loop(2, "198.18.1.2"),
        port("wan", "af_packet:wan", 2, 1, "rate = '50mbit'")
            + &port("far", "af_packet:far", 1, 2, "")
            + &through_loop(0, "198.18.1.1"),
    ];
    configs.iter().try_for_each(|config| network.start(config))?;
    let mut copy = network.copy(RIGHT[0], 30_000_000)?;
    assert_resumes(copy.start()?, "the start")?;

    for config in &configs {
        // Dropping a router kills it.
        network.routers.remove(0);
        network.start(config)?;
        assert_resumes(&copy, "a restart")?;
    }
    network.middle.shell("ip link set dev near down")?;
    thread::sleep(Duration::from_secs(5));
    network.middle.shell("ip link set dev near up")?;
    assert_resumes(&copy, "an outage")?;
    copy.finish()
}

#[test]
fn auto_keeps_the_queue_out_of_a_modem_that_says_nothing() -> Result<()> {
    supervised!(needs_root, alone);
    bounds::check(download_while_the_modem_slows_down)
}

fn download_while_the_modem_slows_down(figures: &mut Figures) -> Result<()> {
    let mut network = Network::new()?;
    network.middle.link("radio", &network.middle, "beyond")?;
    let route = |prefix, via| format!("[[route]]\nprefix = '{prefix}'\nvia = '{via}'\n");
    let port = |name, link, host, keys| port(name, &format!("af_packet:{name}"), link, host, keys);
    network
        .start(&(port("far", 1, 2, "delay = '30ms'") + &port("radio", 3, 1, "rate = '40mbit'")))?;
    network.start(
        &(port("lan", 0, 1, "")
            + &port("near", 1, 1, "rate = 'auto'")
            + &route("198.18.3.0/24", "198.18.1.2")
            + &through_loop(2, "198.18.3.2")),
    )?;
    network.start(
        &(port("wan", 2, 1, "")
            + &port("beyond", 3, 2, "")
            + &route("198.18.1.0/24", "198.18.3.1")
            + &through_loop(0, "198.18.1.1")),
    )?;

    let mut transfer = network.transfer(RIGHT[0], "--time 8 --congestion cubic")?;
    thread::sleep(Duration::from_secs(4));
    network.routers[0].control(&["set", "radio", "rate", "20mbit"])?;
    let goodput = transfer.goodput()?;
    let waited =
        network.routers[0].stats()?["ports"]["radio"]["queue"]["delay_ms"]["p95"].as_f64().unwrap();
    figures.at_least("the goodput in Mbit/s, of 30", goodput, Limit::always(22.0));
    figures.at_most("the p95 wait in the modem in ms", waited, Limit::always(30.0));
    network.stop()
}

/// Starts two routers on a path that is 20 ms long and loses `loss` each way. Between them is a
/// Linux bridge, which drops what is longer than 1,400 bytes and says nothing.
fn over_a_narrow_path(loss: &str, loop_keys: [&str; 2]) -> Result<Network> {
    let mut network = Network::new()?;
    network.middle.link("beyond", &network.middle, "radio")?;
    network.middle.shell(
        "ip link add name hop up type bridge
        for side in far beyond; do ip link set dev $side master hop mtu 1400; done",
    )?;
    let port = |name, link, host, keys| port(name, &format!("af_packet:{name}"), link, host, keys);
    let path = format!("rate = '30mbit'\ndelay = '10ms'\nloss = '{loss}'");
    let near = port("lan", 0, 1, "") + &port("near", 1, 1, &path);
    network.start(&(near + &through_loop_with(2, "198.18.1.2", loop_keys[0])))?;
    let far = port("wan", 2, 1, "") + &port("radio", 1, 2, &path);
    network.start(&(far + &through_loop_with(0, "198.18.1.1", loop_keys[1])))?;
    Ok(network)
}

#[test]
fn an_encrypted_loop_finds_its_mtu_and_hides_loss_from_tcp() -> Result<()> {
    supervised!(needs_root, alone);
    let goodput = |keys: &str| {
        let mut network = over_a_narrow_path("1%", [keys; 2])?;
        for router in &mut network.routers {
            router.process.wait_for_output("protocol 2, and is encrypted")?;
            router.process.wait_for_output("MTU has changed")?;
        }
        // Linux lets a frame exceed the MTU by a VLAN tag.
        let mtu = network.routers[0].stats()?["loops"]["peer"]["mtu"].as_u64();
        assert!((Some(1400 - 72)..=Some(1404 - 72)).contains(&mtu), "{mtu:?}");
        let goodput =
            network.transfer(RIGHT[0], "--time 3 --omit 1 --congestion cubic")?.goodput()?;
        for router in &network.routers {
            let said = router.process.output() + &router.control(&["show", "loops", "--json"])?;
            assert!(!said.contains("horse"), "{said}");
        }
        network.stop().map(|()| goodput)
    };
    bounds::check(|figures| {
        let ratio = goodput(KEY)? / goodput(&format!("{KEY}\nrepair = false"))?;
        figures.at_least("the goodput with repair over that without", ratio, Limit::always(2.0));
        Ok(())
    })
}

#[test]
fn the_log_says_that_a_loop_to_an_older_peer_is_not_encrypted() -> Result<()> {
    supervised!(needs_root);
    let mut network = over_a_narrow_path("0%", [KEY, &format!("{KEY}\nprotocol = 1")])?;
    network.routers[0].process.wait_for_output("protocol 1, and is not encrypted")?;
    network.left.shell(&format!("ping -c 1 -w 10 {}", RIGHT[0]))?;
    network.stop()
}
