//! A site whose Linux router gets its address from a carrier, over a modem with a deep buffer.
//!
//! ```text
//! host --- lan0 [router] usb0 ... usb [modem] air --- air [carrier]
//! ```

use std::cell::RefCell;

use anyhow::{Context, Result};
use lotka_lab::{Namespace, Process, Router, Transfer, wait_for};

use crate::support::binary;

/// The carrier's address beyond the site's link. It has no route to the site's LAN.
pub const SERVER: &str = "203.0.113.254";
/// A Lotka bridge plays the modem.
const MODEM: &str = "
    runtime.metrics = false
    bridge = [{ ports = ['air', 'usb'] }]
    port = [{ name = 'air', device = 'af_packet:air', rate = '10mbit', delay = '15ms' },
            { name = 'usb', device = 'af_packet:usb', rate = '30mbit', delay = '15ms', wait = true }]";

pub struct Site {
    pub host: Namespace,
    pub router: Namespace,
    pub modem: Namespace,
    pub carrier: Namespace,
    link: RefCell<Option<Router>>,
    dnsmasq: RefCell<Option<Process>>,
}

/// What a download measured.
pub struct Download {
    pub goodput_mbit: f64,
    /// The 95th percentile of the wait in the modem.
    pub wait_millis: f64,
}

/// Leases the ten addresses from 198.18.8.`first` on, and advertises an IPv6 prefix.
fn dhcp_server(carrier: &Namespace, first: u8) -> Result<Process> {
    let options = format!(
        "--no-daemon --conf-file=/dev/null --port=0 --interface=air --leasefile-ro --no-ping
        --dhcp-authoritative --dhcp-range=198.18.8.{first},198.18.8.{},1h --dhcp-range=2001:db8:8::,ra-only",
        first + 9
    );
    let mut dnsmasq = Process::start(carrier.command("dnsmasq").args(options.split_whitespace()))?;
    dnsmasq.wait_for_output("IP range").map(|()| dnsmasq)
}

impl Site {
    /// All but the cable to the modem. The router has the recipes' NAT and firewall.
    pub fn new() -> Result<Self> {
        let (host, router, carrier) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        let modem = Namespace::silent()?;
        router.link("lan0", &host, "eth0")?;
        host.configure_host("eth0", &[("198.18.0.2/24", "198.18.0.1")])?;
        router.shell(&format!(
            "ip address add 198.18.0.1/24 dev lan0; echo 1 > /proc/sys/net/ipv4/ip_forward
            nft -f {}/linux-router.nft",
            super::FOLDER
        ))?;
        modem.link("air", &carrier, "air")?;
        carrier.shell(&format!(
            "ip address add 198.18.8.1/24 dev air; ip address add 2001:db8:8::1/64 dev air
            ip address add {SERVER} dev lo; echo 1 > /proc/sys/net/ipv4/ip_forward"
        ))?;
        let dnsmasq = Some(dhcp_server(&carrier, 100)?).into();
        let link = Some(Router::start(binary(), Some(&modem), MODEM)?).into();
        Ok(Self { host, router, modem, carrier, link, dnsmasq })
    }

    /// Gives `machine` the modem's interface `usb0`, which is down and has a new MAC.
    pub fn plug_modem_into(&self, machine: &Namespace) -> Result<()> {
        let script = format!("ip link add usb up type veth peer name usb0 netns {}", machine.id());
        self.modem.shell(&script).map(drop)
    }

    /// Plugs the modem into the router. It hears nothing for the first `seconds` of its link.
    pub fn plug_slow_modem_in(&self, seconds: f64) -> Result<()> {
        let modem = self.link.borrow().as_ref().context("the modem is off")?.process.id();
        self.modem.shell(&format!("kill -STOP {modem}"))?;
        self.plug_modem_into(&self.router)?;
        self.modem.shell(&format!("sleep {seconds}; kill -CONT {modem}")).map(drop)
    }

    /// Makes the carrier refuse the old leases, and give those from 198.18.8.`first` on.
    pub fn renumber(&self, first: u8) -> Result<()> {
        self.dnsmasq.take();
        self.dnsmasq.replace(Some(dhcp_server(&self.carrier, first)?));
        Ok(())
    }

    /// Runs the router's DHCP client on `interface`, with its files kept from the machine's.
    pub fn dhcp_client(&self, interface: &str) -> Result<Process> {
        let script = format!(
            "mount -t tmpfs none /run; mount -t tmpfs none /var/lib/dhcpcd; mount -t sysfs none /sys
            exec dhcpcd --nobackground --config /dev/null --script /bin/true --ipv4only --noipv4ll \
            --noarp --nodelay --nodev --timeout 0 {interface}"
        );
        Process::start(self.router.command("unshare").args(["--mount", "sh", "-ec", &script]))
    }

    /// Waits until the router has an address on `interface` that starts with `prefix`.
    pub fn address(&self, interface: &str, prefix: &str) -> Result<String> {
        wait_for(&format!("an address in {prefix} on {interface}"), || {
            let addresses =
                self.router.shell(&format!("ip -brief address show dev {interface}"))?;
            Ok(addresses.split_whitespace().find(|word| word.starts_with(prefix)).map(Into::into))
        })
    }

    /// Waits until the host's pings are answered.
    pub fn reach_server(&self) -> Result<()> {
        let ping = format!("ping -c 1 -W 0.15 {SERVER} || {{ sleep 0.02; false; }}");
        wait_for("an answer to a ping", || Ok(self.host.shell(&ping).ok())).map(drop)
    }

    /// The host downloads for 5 s. The modem starts anew, so that its statistics are of this alone.
    pub fn download(&self) -> Result<Download> {
        let mut link = self.link.borrow_mut();
        *link = None;
        let link = link.insert(Router::start(binary(), Some(&self.modem), MODEM)?);
        self.reach_server()?;
        let options = "--time 5 --reverse --congestion cubic";
        let goodput_mbit =
            Transfer::start(&self.host, &self.carrier, SERVER, options)?.goodput()?;
        let stats = link.stats()?;
        let wait = stats["ports"]["usb"]["queue"]["delay_ms"]["p95"].as_f64();
        Ok(Download { goodput_mbit, wait_millis: wait.context("the modem has no queue")? })
    }
}
