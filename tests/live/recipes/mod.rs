//! The recipes of the manual, run from their files. In each, a host behind NAT downloads over a
//! hidden link. The baseline is the same download after the recipe's way back to plain forwarding.

mod site;

use std::{fs, time::Instant};

use anyhow::{Context, Result};
use lotka_lab::{Namespace, Router};

use self::site::{Download, SERVER, Site};
use crate::{
    copy::Copy,
    support::{
        binary,
        bounds::{self, Figures, Limit},
    },
};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/recipes");
const HUB: &str = "203.0.113.1";

/// A recipe's router, and what systemd would run around it.
struct Service<'a> {
    router: Router,
    machine: &'a Namespace,
    drop_in: String,
}

impl<'a> Service<'a> {
    fn start(machine: &'a Namespace, recipe: &str) -> Result<Self> {
        let drop_in = fs::read_to_string(format!("{FOLDER}/{recipe}.conf")).unwrap_or_default();
        run_lines(machine, &drop_in, "ExecStartPre")?;
        let config = fs::read_to_string(format!("{FOLDER}/{recipe}.toml"))?;
        let router = Router::start(binary(), Some(machine), &config)?;
        run_lines(machine, &drop_in, "ExecStartPost")?;
        Ok(Self { router, machine, drop_in })
    }

    fn stop(mut self) -> Result<()> {
        self.router.stop()?;
        run_lines(self.machine, &self.drop_in, "ExecStopPost")
    }
}

/// Runs the commands of `drop_in` that have this `key`.
fn run_lines(machine: &Namespace, drop_in: &str, key: &str) -> Result<()> {
    let prefix = format!("{key}=+/usr/libexec/lotka");
    let mut commands = drop_in.lines().filter_map(|line| line.strip_prefix(&prefix));
    commands.try_for_each(|command| machine.shell(&format!("'{FOLDER}'{command}")).map(drop))
}

/// `goodput` is the least share of the `plain` download's.
fn compare(figures: &mut Figures, ours: &Download, plain: &Download, goodput: f64) {
    let limit = Limit { quiet: goodput, busy: goodput - 0.2 };
    figures.at_least("goodput over Linux's", ours.goodput_mbit / plain.goodput_mbit, limit);
    let limit = Limit { quiet: 0.2, busy: 0.5 };
    figures.at_most("wait in the modem over Linux's", ours.wait_millis / plain.wait_millis, limit);
}

#[test]
fn in_the_cable_a_router_gets_its_addresses_and_a_short_queue() -> Result<()> {
    supervised!(needs_root, alone, deadline_seconds(180));
    bounds::check(|figures| {
        let (site, machine) = (Site::new()?, Namespace::new()?);
        site.plug_modem_into(&machine)?;
        machine.shell(&format!(
            "ip link add lan0 type veth peer name usb0 netns {}",
            site.router.id()
        ))?;
        let service = Service::start(&machine, "cable")?;
        let _client = site.dhcp_client("usb0")?;
        site.address("usb0", "198.18.8.")?;
        site.address("usb0", "2001:db8:8:")?;
        assert_eq!(machine.shell("ip address show scope global")?.matches("inet").count(), 0);

        let ours = site.download()?;
        service.stop()?;
        compare(figures, &ours, &site.download()?, 0.88);

        let service = Service::start(&machine, "cable")?;
        site.reach_server()?;
        let pings = site.host.shell(&format!("ping -c 3 -i 0.05 {SERVER}"))?;
        assert!(!pings.contains("DUP"), "the bypass is still there: {pings}");
        service.stop()
    })
}

#[test]
fn on_a_linux_router_traffic_returns_with_the_modem_and_a_new_lease() -> Result<()> {
    supervised!(needs_root, alone, deadline_seconds(180));
    bounds::check(|figures| {
        let site = Site::new()?;
        site.plug_modem_into(&site.router)?;
        let service = Service::start(&site.router, "linux-router")?;
        let mut client = site.dhcp_client("lotka0")?;
        site.address("lotka0", "198.18.8.10")?;

        // A single miss fails the test, since one lost DHCP request causes it.
        for (first, deaf_for) in [(110, 0.0), (120, 0.25), (130, 0.0)] {
            site.router.shell("ip link delete usb0; sleep 0.3")?;
            site.renumber(first)?;
            let start = Instant::now();
            site.plug_slow_modem_in(deaf_for)?;
            let lease = format!("198.18.8.{}", first / 10);
            site.address("lotka0", &lease).with_context(|| client.output())?;
            site.reach_server()?;
            let outage = start.elapsed();
            println!("traffic was back {outage:.2?} after the modem's return");
            assert!(outage.as_secs_f64() < 2.0, "{}", client.output());
        }

        let ours = site.download()?;
        client.interrupt()?;
        service.stop()?;
        let _client = site.dhcp_client("usb0")?;
        compare(figures, &ours, &site.download()?, 0.88);
        Ok(())
    })
}

#[test]
fn a_site_follows_its_address_through_a_hub_that_stays_reachable() -> Result<()> {
    supervised!(needs_root, alone, deadline_seconds(180));
    bounds::check(|figures| {
        let (site, server) = (Site::new()?, Namespace::new()?);
        site.carrier.link("rack", &server, "eth0")?;
        site.carrier.shell(&format!("ip address add {SERVER}/24 dev rack"))?;
        server.configure_host("eth0", &[(&format!("{HUB}/24"), SERVER)])?;
        site.plug_modem_into(&site.router)?;
        let lease = |host| {
            site.router.shell(&format!(
                "ip link set usb0 up; ip address flush dev usb0
                ip address add 198.18.8.{host}/24 dev usb0; ip route replace default via 198.18.8.1"
            ))
        };
        // It stands for SSH.
        let log_in = || Copy::new(&site.host, &server, HUB, 20_000)?.start()?.finish();

        lease(7)?;
        let (near, hub) = (Service::start(&site.router, "site")?, Service::start(&server, "hub")?);
        site.reach_server()?;
        log_in()?;
        lease(8)?;
        let ours = site.download()?;
        let through_hub = &hub.router.stats()?["loops"]["site"];
        assert!(through_hub["peer"].as_str().is_some_and(|peer| peer.starts_with("198.18.8.8:")));
        assert!(
            through_hub["sender"]["bytes"].as_f64() > Some(ours.goodput_mbit * 5e5),
            "{through_hub}"
        );

        hub.stop()?;
        log_in()?;
        near.stop()?;
        compare(figures, &ours, &site.download()?, 0.82);
        Ok(())
    })
}
