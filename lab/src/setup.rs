//! The networks in which a download is measured.
//!
//! ```text
//! hidden link:     server --- hub --- modem ~~~ trace and round trip ~~~ site --- client
//! known capacity:  server --- near router === round trip === far router ~~~ trace ~~~ client
//! ```

use std::path::Path;

use anyhow::{Context, Result};

use crate::{Namespace, Percentiles, Router};

/// The client's address.
pub(crate) const CLIENT: &str = "198.18.2.2";

/// One way to run the routers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Setup {
    /// What reports call it.
    pub name: &'static str,
    /// Where the queue is, and what Lotka knows of it.
    pub bottleneck: Bottleneck,
}

/// What limits the download.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bottleneck {
    /// A modem with a deep buffer, whose capacity no router is told.
    Hidden(Boxes),
    /// The far router, which shapes to the trace.
    Known {
        /// The pipeline in front of the link.
        pipeline: &'static str,
        /// Whether a loop joins the routers. If not, the near one only adds the delay.
        has_loop: bool,
    },
}

/// Which of the routers at the ends of a hidden link are Lotka. The others are Linux.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Boxes {
    /// Neither.
    None,
    /// The site's.
    One,
    /// Both, with a loop between them.
    Two,
}

impl Setup {
    /// The rate of a hidden link's uplink.
    pub const UPLINK: &str = "20mbit";

    /// Linux alone, one box and two boxes behind a modem.
    pub const HIDDEN_LINK: [Self; 3] = [
        Self { name: "Linux alone", bottleneck: Bottleneck::Hidden(Boxes::None) },
        Self { name: "Lotka, one box", bottleneck: Bottleneck::Hidden(Boxes::One) },
        Self { name: "Lotka, two boxes", bottleneck: Bottleneck::Hidden(Boxes::Two) },
    ];

    /// A drop-tail buffer, FQ-CoDel, steering, and steering with a loop, all told the capacity.
    pub const KNOWN_CAPACITY: [Self; 4] = [
        Self::known("fifo", "fifo", false),
        Self::known("fq-codel", "fq-codel", false),
        Self::known("Lotka, one box", "edge", false),
        Self::known("Lotka, LGCC loop", "edge", true),
    ];

    const fn known(name: &'static str, pipeline: &'static str, has_loop: bool) -> Self {
        Self { name, bottleneck: Bottleneck::Known { pipeline, has_loop } }
    }
}

/// What all set-ups have in common.
pub struct Conditions<'a> {
    /// The `lotka` binary.
    pub lotka: &'a Path,
    /// The link's capacity over time.
    pub trace: &'a Path,
    /// The round trip without queues.
    pub rtt_millis: u64,
    /// The routers' core, if not the default.
    pub core: Option<usize>,
}

/// A network that is ready for traffic.
pub(crate) struct Network {
    pub server: Namespace,
    pub client: Namespace,
    routers: Vec<Router>,
    /// Where the download waits: a router's index, and the port or loop in its statistics.
    queues: Vec<(usize, &'static str)>,
    /// Holds the namespaces between the two hosts.
    _middle: Vec<Namespace>,
}

/// A `[[port]]` on the interface of the same name, with the address 198.18.`address`/24.
fn port(name: &str, address: &str, keys: &str) -> String {
    format!(
        "[[port]]\nname = '{name}'\ndevice = 'af_packet:{name}'
        addresses = ['198.18.{address}/24']\n{keys}\n"
    )
}

/// A route to 198.18.`subnet`.0/24 by the gateway 198.18.`via`.
fn route(subnet: u8, via: &str) -> String {
    format!("[[route]]\nprefix = '198.18.{subnet}.0/24'\nvia = '198.18.{via}'\n")
}

/// A loop to 198.18.`peer`, which carries what is for 198.18.`subnet`.0/24.
fn looped_route(subnet: u8, peer: &str) -> String {
    format!(
        "[[route]]\nprefix = '198.18.{subnet}.0/24'\nloop = 'peer'
        [[loop]]\nname = 'peer'\npeer = '198.18.{peer}'\n"
    )
}

/// Makes Linux route between the interfaces `hosts` and `path`. The addresses follow "198.18.".
fn linux_router(namespace: &Namespace, hosts: &str, path: &str, gateway: &str) -> Result<()> {
    let script = format!(
        "ip address add 198.18.{hosts}/24 dev hosts; ip address add 198.18.{path}/24 dev path
        ip route add default via 198.18.{gateway}; echo 1 > /proc/sys/net/ipv4/ip_forward"
    );
    namespace.shell(&script).map(drop)
}

impl Network {
    pub fn start(setup: Setup, conditions: &Conditions) -> Result<Self> {
        let (server, client) = (Namespace::new()?, Namespace::new()?);
        let (near, far) = (Namespace::silent()?, Namespace::silent()?);
        near.link("hosts", &server, "eth0")?;
        far.link("hosts", &client, "eth0")?;
        server.configure_host("eth0", &[("198.18.0.2/24", "198.18.0.1")])?;
        client.configure_host("eth0", &[(&format!("{CLIENT}/24"), "198.18.2.1")])?;

        let start = |namespace: &Namespace, tables: &[String]| {
            let workers = conditions.core.map(|core| format!("runtime.workers = [{core}]\n"));
            let config = workers.unwrap_or_default() + &tables.concat();
            Router::start(conditions.lotka, Some(namespace), &config)
        };
        let delay = format!("delay = '{}ms'", conditions.rtt_millis / 2);
        // A JSON string is a TOML string too.
        let trace = serde_json::to_string(&std::path::absolute(conditions.trace)?)?;
        let (mut routers, mut queues, mut middle) = (Vec::new(), Vec::new(), Vec::new());
        match setup.bottleneck {
            Bottleneck::Known { pipeline, has_loop } => {
                near.link("path", &far, "path")?;
                let route = if has_loop { looped_route } else { route };
                let link = format!("pipeline = '{pipeline}'\ntrace = {trace}");
                let tables =
                    [port("hosts", "0.1", ""), port("path", "1.1", &delay), route(2, "1.2")];
                routers.push(start(&near, &tables)?);
                let tables =
                    [port("hosts", "2.1", &link), port("path", "1.2", &delay), route(0, "1.1")];
                routers.push(start(&far, &tables)?);
                queues.extend(has_loop.then_some((0, "loops/peer")));
                queues.push((1, "ports/hosts"));
            }
            Bottleneck::Hidden(boxes) => {
                let (hub, modem, site) = (&near, Namespace::silent()?, &far);
                hub.link("path", &modem, "up")?;
                site.link("path", &modem, "down")?;
                let auto = "rate = 'auto'";
                match boxes {
                    Boxes::None => linux_router(site, "2.1", "3.2", "3.1")?,
                    Boxes::One => {
                        let path = port("path", "3.2", &format!("{auto}\ningress.{auto}"));
                        routers
                            .push(start(site, &[port("hosts", "2.1", ""), path, route(0, "3.1")])?);
                    }
                    Boxes::Two => {
                        let (hosts, path) = (port("hosts", "2.1", ""), port("path", "3.2", auto));
                        routers.push(start(
                            site,
                            &[hosts, path, route(1, "3.1"), looped_route(0, "1.1")],
                        )?);
                        let (hosts, path) = (port("hosts", "0.1", ""), port("path", "1.1", auto));
                        routers.push(start(
                            hub,
                            &[hosts, path, route(3, "1.2"), looped_route(2, "3.2")],
                        )?);
                    }
                }
                match boxes {
                    Boxes::Two => queues.push((1, "loops/peer")),
                    _ => linux_router(hub, "0.1", "1.1", "1.2")?,
                }
                queues.push((routers.len(), "ports/down"));
                // A further router plays the modem. It starts last, since its trace starts with it.
                let up = port("up", "1.2", &format!("rate = '{}'\n{delay}", Setup::UPLINK));
                let down = port("down", "3.1", &format!("trace = {trace}\n{delay}"));
                routers.push(start(&modem, &[up, down, route(0, "1.1"), route(2, "3.2")])?);
                middle.push(modem);
            }
        }
        middle.extend([near, far]);
        Ok(Self { server, client, routers, queues, _middle: middle })
    }

    /// How long the download's packets have waited. The queues' percentiles are added up.
    pub fn waits(&self) -> Result<Percentiles> {
        let mut sum = Percentiles { p50: 0.0, p95: 0.0 };
        for &(router, owner) in &self.queues {
            let stats = self.routers[router].stats()?;
            let read = |percentile| {
                let path = format!("/{owner}/queue/delay_ms/{percentile}");
                stats.pointer(&path).and_then(|value| value.as_f64()).context(path)
            };
            sum = Percentiles { p50: sum.p50 + read("p50")?, p95: sum.p95 + read("p95")? };
        }
        Ok(sum)
    }
}
