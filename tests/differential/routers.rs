//! One router, set up in Lotka and in Linux. On link n it is 198.18.n.1 and 2001:db8:n::1, and a
//! host is at 2. Every frame arrives on link 0, or on a VLAN of that.

use std::{fmt::Write, thread, time::Duration};

use anyhow::Result;
use lotka::{Buffer, Config, HeapBuffer, Instant, Io, Router};
use lotka_lab::Namespace;

use crate::{outcome::Outcome, packet::Packet, wire::Wire};

/// On every link.
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];
const MACS: [&str; 2] = ["02:00:00:00:00:01", "02:00:00:00:01:01"];

pub const TAG: &[u8] = &[0x81, 0, 0, 100];
pub const TWO_TAGS: &[u8] = &[0x88, 0xa8, 0, 200, 0x81, 0, 0, 30];

/// The device in Lotka, the MTU, and the tags.
const LINKS: [(&str, u16, &[u8]); 6] = [
    ("tap:link0", 9000, &[]),
    ("tap:link1", 1500, &[]),
    ("tap:link2", 1280, &[]),
    ("tap:link3", 9000, &[]),
    ("vlan:link0:100", 1500, TAG),
    ("vlan:link0:200:30", 1500, TWO_TAGS),
];

/// Prefixes, and their gateway or type. Only 203.0.0.0/8 and 4000::/2 have no route.
const ROUTES: [(&str, &str); 7] = [
    ("0.0.0.0/1 128.0.0.0/2 192.0.0.0/5 200.0.0.0/7 202.0.0.0/8 204.0.0.0/6", "198.18.1.2"),
    ("208.0.0.0/4 240.0.0.0/4", "198.18.1.2"),
    ("::/2 8000::/1", "2001:db8:1::2"),
    ("198.19.0.0/24", "198.18.0.2"),
    ("198.19.1.0/24 2001:db8:a1::/48", "blackhole"),
    ("198.19.2.0/24 2001:db8:a2::/48", "unreachable"),
    ("198.19.3.0/24 2001:db8:a3::/48", "prohibit"),
];

fn routes() -> impl Iterator<Item = (&'static str, &'static str, bool)> {
    ROUTES.into_iter().flat_map(|(prefixes, way)| {
        prefixes.split(' ').map(move |prefix| (prefix, way, way.contains(['.', ':'])))
    })
}

fn neighbors(link: usize) -> [String; 3] {
    [format!("198.18.{link}.2"), format!("2001:db8:{link}::2"), "fe80::2".into()]
}

#[derive(Default)]
struct Sent(Vec<(usize, Vec<u8>)>);

impl Io for Sent {
    type Buffer = HeapBuffer;

    fn allocate(&mut self, len: usize) -> Option<HeapBuffer> {
        Some(vec![0xee; len][..].into())
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<HeapBuffer>) {
        self.0.extend(frames.drain(..).map(|frame| (port, frame.frame().to_vec())));
    }
}

pub struct Lotka {
    router: Router<HeapBuffer>,
    now: Instant,
}

impl Lotka {
    pub fn new() -> Result<Self> {
        let (mut text, [own, host]) = (String::new(), MACS);
        for (n, (device, mtu, tags)) in LINKS.into_iter().enumerate() {
            writeln!(text, "[[port]]\nname = 'link{n}'\ndevice = '{device}'\nmtu = {mtu}")?;
            writeln!(text, "addresses = ['198.18.{n}.1/24', '2001:db8:{n}::1/64']")?;
            if tags.is_empty() {
                writeln!(text, "mac = '{own}'")?;
            }
            for address in neighbors(n) {
                writeln!(
                    text,
                    "[[neighbor]]\naddress = '{address}'\nport = 'link{n}'\nmac = '{host}'"
                )?;
            }
        }
        for (prefix, way, is_gateway) in routes() {
            let key = if is_gateway { "via" } else { "type" };
            writeln!(text, "[[route]]\nprefix = '{prefix}'\n{key} = '{way}'")?;
        }
        Self::with_config(&text)
    }

    pub fn with_config(text: &str) -> Result<Self> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, text)?;
        Ok(Self { router: Router::new(&Config::load(&file)?, 1), now: Instant::START })
    }

    /// What is sent within `wait` of `frame`.
    pub fn exchange(&mut self, frame: &[u8], wait: Duration) -> Outcome {
        Outcome::new(self.sent_after(frame, wait))
    }

    /// The same frames as they are, each after its port.
    pub fn sent_after(&mut self, frame: &[u8], wait: Duration) -> Vec<(usize, Vec<u8>)> {
        // Slowly enough that no error is held back.
        let (mut sent, end) =
            (Sent::default(), self.now + (wait + Duration::from_millis(2)).into());
        self.router.receive(0, &mut vec![frame.into()], &mut sent, self.now);
        while self.now < end {
            self.now = self.router.poll(&mut sent, self.now).clamp(self.now, end);
        }
        sent.0
    }
}

/// Not every kernel has 802.1Q, so here a VLAN is a tap of its own, whose tags the test takes
/// off and puts on. The kernel sees any other tags itself.
pub struct Linux {
    wires: Vec<Wire>,
    _namespace: Namespace,
}

impl Linux {
    pub fn new() -> Result<Self> {
        let (namespace, [own, host]) = (Namespace::new()?, MACS);
        namespace.shell(
            "cd /proc/sys/net
            echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding
            echo 0 | tee ipv4/icmp_ratemask ipv6/icmp/ratemask ipv6/auto_flowlabels
            for scope in all default; do
                (cd ipv4/conf/$scope; echo 1 > send_redirects
                echo 0 | tee rp_filter accept_source_route shared_media arp_ignore)
            done",
        )?;
        let (mut wires, mut script) = (Vec::new(), String::new());
        for (n, (_, mtu, _)) in LINKS.into_iter().enumerate() {
            wires.push(Wire::tap(&namespace, &format!("link{n}"))?);
            writeln!(script, "link set link{n} address {own} mtu {mtu} up")?;
            writeln!(script, "address add 198.18.{n}.1/24 dev link{n}")?;
            writeln!(script, "address add 2001:db8:{n}::1/64 dev link{n} nodad")?;
            for address in neighbors(n) {
                writeln!(script, "neighbor add {address} lladdr {host} dev link{n}")?;
            }
        }
        for (prefix, way, is_gateway) in routes() {
            match is_gateway {
                true => writeln!(script, "route add {prefix} via {way}")?,
                false => writeln!(script, "route add {way} {prefix}")?,
            }
        }
        namespace.shell(&format!("echo '{script}' | ip -batch -"))?;
        lotka_lab::wait_for("the kernel's IPv6 addresses", || {
            let routes = namespace.shell("ip -6 route show table local type local")?;
            Ok((routes.matches("dev link").count() == 2 * LINKS.len()).then_some(()))
        })?;
        Ok(Self { wires, _namespace: namespace })
    }

    /// What is sent within `wait` of `frame`.
    pub fn exchange(&self, frame: &[u8], wait: Duration) -> Result<Outcome> {
        let is_on = |tags: &[u8]| !tags.is_empty() && frame[12..].starts_with(tags);
        let link = LINKS.iter().position(|(.., tags)| is_on(tags)).unwrap_or(0);
        let input = &self.wires[link].socket;
        input.send(&[&frame[..12], &frame[12 + LINKS[link].2.len()..]].concat())?;
        thread::sleep(wait);

        // The kernel is done with one frame before it takes the next, so a packet that follows
        // to each link marks the end of the output there.
        const MARK: &[u8] = b"nothing more";
        for n in 0..LINKS.len() {
            let packet = Packet::new("198.19.0.255", &format!("198.18.{n}.2"));
            input.send(&packet.carrying(253, MARK).frame())?;
        }
        let (mut sent, mut buffer) = (Vec::new(), [0; 10_000]);
        for (n, (wire, (.., tags))) in self.wires.iter().zip(LINKS).enumerate() {
            while let len = wire.socket.recv(&mut buffer)?
                && !buffer[..len].ends_with(MARK)
            {
                let port = if tags.is_empty() { n } else { 0 };
                sent.push((port, [&buffer[..12], tags, &buffer[12..len]].concat()));
            }
        }
        Ok(Outcome::new(sent))
    }
}
