//! Fairness between hosts that Linux's NAT hides, where a tap stands in for the modem.
//!
//! ```text
//! two hosts --- lan0 [ Linux ] lotka0 [ Lotka ] usb0 --- server
//! ```

use anyhow::Result;
use lotka_lab::{Namespace, Router, Transfer};

use crate::support::{
    binary,
    bounds::{self, Limit},
};

const CONFIG: &str = "
    runtime.metrics = false
    bridge = [{ ports = ['linux', 'modem'] }]
    [[port]]\nname = 'linux'\ndevice = 'tap:lotka0'
    [[port]]\nname = 'modem'\ndevice = 'af_packet:usb0'\ndelay = '20ms'
    rate = '30mbit'\npipeline = 'edge'\ningress.rate = '30mbit'";
const SERVER: &str = "198.18.8.1";

#[test]
fn hosts_behind_linuxs_nat_get_half_each_in_both_directions() -> Result<()> {
    supervised!(needs_root, alone);
    let (hosts, linux, server) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
    linux.link("lan0", &hosts, "eth0")?;
    linux.link("usb0", &server, "eth0")?;
    hosts.configure_host("eth0", &[("198.18.0.2/24", "198.18.0.1")])?;
    hosts.shell("ip address add 198.18.0.3/24 dev eth0")?;
    server.shell(&format!("ip address add {SERVER}/24 dev eth0"))?;
    let mut router = Router::start(binary(), Some(&linux), CONFIG)?;
    linux.shell(&format!(
        "ip address add 198.18.0.1/24 dev lan0; echo 1 > /proc/sys/net/ipv4/ip_forward
        ip address add 198.18.8.2/24 dev lotka0; ip link set lotka0 up
        nft -f {}/conf/recipes/linux-router.nft",
        env!("CARGO_MANIFEST_DIR")
    ))?;
    hosts.shell(&format!("ping -c 1 -w 10 {SERVER}"))?;

    bounds::check(|figures| {
        for (name, direction) in [("upload", ""), ("download", "--reverse")] {
            let start = |host: u16, flows| {
                let options = format!(
                    "--time 2 --omit 1 --congestion cubic --bind 198.18.0.{host} --port {} \
                     --parallel {flows} {direction}",
                    5200 + host
                );
                Transfer::start(&hosts, &server, SERVER, &options)
            };
            let (mut many, mut one) = (start(2, 8)?, start(3, 1)?);
            let (many, one) = (many.goodput()?, one.goodput()?);
            // Fairness between flows would give it a ninth.
            let name = format!("the share of the lone {name}");
            figures.at_least(&name, one / (many + one), Limit { quiet: 0.43, busy: 0.3 });
            figures.at_most(&name, one / (many + one), Limit { quiet: 0.57, busy: 0.7 });
        }
        Ok(())
    })?;
    router.stop()
}
