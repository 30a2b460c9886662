//! Two hosts, and the routers between them.

use anyhow::Result;
use lotka_lab::{Namespace, Router, Transfer};

use crate::{copy::Copy, support::binary};

/// The right host's addresses.
pub const RIGHT: [&str; 2] = ["198.18.2.2", "2001:db8:2::2"];

/// A port on link number `link`, with `host` as the last part of its addresses.
pub fn port(name: &str, device: &str, link: u8, host: u8, keys: &str) -> String {
    format!(
        "[[port]]\nname = '{name}'\ndevice = '{device}'
        addresses = ['198.18.{link}.{host}/24', '2001:db8:{link}::{host}/64']\n{keys}\n"
    )
}

/// Default routes in both IP versions, to a router on link 1.
pub fn routes_via(host: u8) -> String {
    format!(
        "[[route]]\nprefix = '0.0.0.0/0'\nvia = '198.18.1.{host}'
        [[route]]\nprefix = '::/0'\nvia = '2001:db8:1::{host}'\n"
    )
}

/// The left host is on link 0 and the right one on link 2. Link 1 joins two routers.
pub struct Network {
    pub routers: Vec<Router>,
    pub left: Namespace,
    pub right: Namespace,
    /// Holds the interfaces `lan` and `wan` that face the hosts, and the pair `near` and `far`.
    pub middle: Namespace,
}

impl Network {
    pub fn without_links() -> Result<Self> {
        Ok(Self {
            routers: Vec::new(),
            left: Namespace::new()?,
            right: Namespace::new()?,
            middle: Namespace::silent()?,
        })
    }

    pub fn new() -> Result<Self> {
        let network = Self::without_links()?;
        network.middle.link("lan", &network.left, "eth0")?;
        network.middle.link("wan", &network.right, "eth0")?;
        network.middle.link("near", &network.middle, "far")?;
        network.configure_hosts()?;
        Ok(network)
    }

    /// One router with devices of this `kind`, and `wan_keys` on the port to the right host.
    pub fn with_router(kind: &str, wan_keys: &str) -> Result<Self> {
        let mut network = Self::new()?;
        network.start(
            &(port("lan", &format!("{kind}:lan"), 0, 1, "")
                + &port("wan", &format!("{kind}:wan"), 2, 1, wan_keys)),
        )?;
        Ok(network)
    }

    pub fn configure_hosts(&self) -> Result<()> {
        self.left.configure_host(
            "eth0",
            &[("198.18.0.2/24", "198.18.0.1"), ("2001:db8::2/64", "2001:db8::1")],
        )?;
        self.right.configure_host(
            "eth0",
            &[("198.18.2.2/24", "198.18.2.1"), ("2001:db8:2::2/64", "2001:db8:2::1")],
        )
    }

    pub fn start(&mut self, config: &str) -> Result<()> {
        let middle = Some(&self.middle);
        self.routers.push(match std::env::var_os("LOTKA_WRAPPER") {
            // For `make memcheck`. Valgrind refuses the address space that hugepages need.
            Some(script) => Router::start(
                script.as_ref(),
                middle,
                &format!("runtime.hugepages = false\n{config}"),
            ),
            None => Router::start(binary(), middle, config),
        }?);
        Ok(())
    }

    pub fn transfer(&self, address: &str, options: &str) -> Result<Transfer> {
        Transfer::start(&self.left, &self.right, address, options)
    }

    /// Prepares to send a file of `len` bytes from the left host to `address`.
    pub fn copy(&self, address: &str, len: usize) -> Result<Copy> {
        Copy::new(&self.left, &self.right, address, len)
    }

    /// The routers on the way to `address`, and then that address.
    pub fn traceroute(&self, address: &str) -> Result<Vec<String>> {
        let output = self.left.shell(&format!("traceroute -n -N 1 -q 1 -m 4 {address}"))?;
        Ok(output
            .lines()
            .skip(1)
            .filter_map(|line| line.split_whitespace().nth(1))
            .map(Into::into)
            .collect())
    }

    /// Pings and sends TCP in both IP versions, with no checksum error at the receiver.
    pub fn assert_traffic_flows(&self) -> Result<()> {
        for address in RIGHT {
            self.left.shell(&format!("ping -c 1 -w 10 {address}"))?;
            let goodput = self.transfer(address, "--time 1")?.goodput()?;
            println!("{address}: {goodput:.0} Mbit/s");
            assert!(goodput > 10.0, "{goodput} Mbit/s to {address}");
        }
        let counters = self.right.shell("nstat -asz TcpInCsumErrors")?;
        assert_eq!(counters.split_whitespace().nth(2), Some("0"), "{counters}");
        Ok(())
    }

    pub fn stop(mut self) -> Result<()> {
        self.routers.iter_mut().rev().try_for_each(Router::stop)
    }
}
