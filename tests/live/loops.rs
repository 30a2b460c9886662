use anyhow::Result;
use lotka_lab::wait_for;

use crate::network::{Network, RIGHT, port};

/// Routes to the hosts of `link`, through a loop to `peer`.
fn looped(link: u8, peer: &str) -> String {
    format!(
        "[[loop]]\nname = 'peer'\npeer = '{peer}'
        [[route]]\nprefix = '198.18.{link}.0/24'\nloop = 'peer'
        [[route]]\nprefix = '2001:db8:{link}::/64'\nloop = 'peer'\n"
    )
}

#[test]
fn two_processes_carry_tcp_over_a_loop_that_follows_the_far_egress() -> Result<()> {
    live_test!();
    for (kind, near_address, far_address) in
        [("af_packet", "198.18.1.1", "198.18.1.2"), ("af_xdp", "2001:db8:1::1", "2001:db8:1::2")]
    {
        let mut network = Network::new()?;
        let port = |name, link, host, keys| port(name, &format!("{kind}:{name}"), link, host, keys);
        network.start(
            &(port("lan", 0, 1, "")
                + &port("near", 1, 1, "delay = '5ms'")
                + &looped(2, far_address)),
        )?;
        network.start(
            &(port("wan", 2, 1, "rate = '100mbit'")
                + &port("far", 1, 2, "delay = '5ms'")
                + &looped(0, near_address)),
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
            let goodput =
                network.transfer(address, "--time 3 --parallel 4 --congestion cubic")?.goodput()?;
            println!("{kind}, {address}: {goodput:.1} Mbit/s at 100");
            assert!((70.0..97.0).contains(&goodput), "{goodput} Mbit/s");
        }
        assert_eq!(network.traceroute(RIGHT[0])?.len(), 3);

        let mut transfer =
            network.transfer(RIGHT[0], "--time 3 --parallel 4 --congestion cubic")?;
        sender_reaches(100.0)?;
        far.control(&["set", "wan", "rate", "20mbit"])?;
        sender_reaches(20.0)?;
        println!("{}", near.control(&["stats"])?);
        assert!(transfer.goodput()? > 15.0);

        // The far port is a plain FIFO, and the loop keeps it short.
        let waited = far.stats()?["ports"]["wan"]["queue"]["delay_ms"]["p95"].as_f64().unwrap();
        assert!(waited < 15.0, "packets waited {waited} ms at the far router");
        network.stop()?;
    }
    Ok(())
}
