//! Devices that are absent at the start, or vanish and return.

use anyhow::Result;
use lotka_lab::wait_for;

use crate::network::{Network, RIGHT, port, routes_via};

impl Network {
    /// Makes `wan` anew with this `mac`, and leaves it down, as a USB modem's driver does.
    fn plug_in(&self, mac: &str) -> Result<()> {
        let host = self.right.id();
        self.middle.shell(&format!(
            "ip link add wan address {mac} type veth peer name eth0 netns {host}"
        ))?;
        let addresses = [("198.18.2.2/24", "198.18.2.1"), ("2001:db8:2::2/64", "2001:db8:2::1")];
        self.right.configure_host("eth0", &addresses)
    }

    fn ping_right(&self) -> Result<()> {
        let ping =
            |address| self.left.shell(&format!("ping -c 1 -i 0.05 -w 5 {address}")).map(drop);
        RIGHT.into_iter().try_for_each(ping)
    }

    fn wait_until_down(&self, router: usize, port: &str) -> Result<()> {
        wait_for("the link to go down", || {
            Ok((self.routers[router].stats()?["ports"][port]["link_up"] == false).then_some(()))
        })
    }
}

#[test]
fn an_interface_may_come_late_and_return_with_another_mac() -> Result<()> {
    supervised!(needs_root, alone);
    for (kind, keys) in [
        ("af_packet", "twin = 'wan0'\n[runtime]\nworkers = [0, 1]"),
        ("af_xdp", "rate = '50mbit'\npipeline = 'edge'"),
    ] {
        let mut network = Network::new()?;
        network.middle.shell("ip link delete wan")?;
        let wan = port("wan", &format!("{kind}:wan"), 2, 1, &format!("wait = true\n{keys}"));
        network.start(&(port("lan", "af_packet:lan", 0, 1, "") + &wan))?;
        let mut free_buffers = Vec::new();
        for round in 1..=3 {
            network.wait_until_down(0, "wan")?;
            network.left.shell("ping -c 1 -w 5 198.18.0.1")?;
            free_buffers.extend(network.routers[0].stats()?["buffers"]["free"].as_i64());

            let mac = format!("02:00:00:00:07:0{round}");
            network.plug_in(&mac)?;
            wait_for("the interface to be brought up", || {
                Ok((network.routers[0].stats()?["ports"]["wan"]["link_up"] == true).then_some(()))
            })?;
            network.ping_right()?;
            network.right.shell("ping -c 1 -i 0.05 -w 5 198.18.2.1")?;
            assert!(network.right.shell("ip neighbor show 198.18.2.1")?.contains(&mac));
            network.copy(RIGHT[0], 500_000)?.start()?.finish()?;
            network.middle.shell("ip link delete wan")?;
        }
        assert!(free_buffers[1] - free_buffers[2] < 32, "buffers leak: {free_buffers:?}");
        network.stop()?;
    }
    Ok(())
}

#[test]
fn a_deleted_tap_is_made_again() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::without_links()?;
    network.start(&port("lan", "tap:own", 0, 1, ""))?;
    network.middle.shell("ip link delete own")?;
    wait_for("the tap", || Ok(network.middle.shell("ip address add 198.18.0.2/24 dev own").ok()))?;
    wait_for("an answer", || Ok(network.middle.shell("ping -c 1 -w 1 198.18.0.1").ok()))?;
    network.stop()
}

#[test]
fn the_connecting_end_of_a_socket_finds_a_restarted_listener() -> Result<()> {
    supervised!(needs_root, alone);
    for (listening, connecting) in [("vhost", "virtio"), ("memif", "memif")] {
        let (mut network, folder) = (Network::new()?, tempfile::tempdir()?);
        let link = |kind, host| {
            port("link", &format!("{kind}:{}/link", folder.path().display()), 1, host, "")
        };
        let listener =
            port("lan", "af_packet:lan", 0, 1, "") + &link(listening, 1) + &routes_via(2);
        network.start(&listener)?;
        network.start(
            &(port("wan", "af_packet:wan", 2, 1, "") + &link(connecting, 2) + &routes_via(1)),
        )?;
        network.routers.reverse();
        for is_killed in [true, false] {
            network.ping_right()?;
            if !is_killed {
                network.routers[1].stop()?;
            }
            network.routers.truncate(1);
            network.wait_until_down(0, "link")?;
            network.start(&listener)?;
            wait_for("the link", || {
                Ok((network.routers[0].stats()?["ports"]["link"]["link_up"] == true).then_some(()))
            })?;
        }
        network.copy(RIGHT[0], 500_000)?.start()?.finish()?;
        network.routers.reverse();
        network.stop()?;
    }
    Ok(())
}
