//! How soon a route that is added to a full table in the kernel carries packets.

use std::{
    fmt::Write as _,
    net::{Ipv4Addr, UdpSocket},
    os::fd::OwnedFd,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use lotka_lab::{percentile, wait_for};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage};
use netlink_packet_route::{
    AddressFamily as RouteFamily, RouteNetlinkMessage,
    route::{RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteType},
};
use rustix::net::{self, AddressFamily, SendFlags, SocketType};

use super::{
    kernel::{Line, Offloads},
    table,
};
use crate::{
    bench::{Bench, Sample},
    window::number,
};

const CHANGES: usize = 100;
/// The second host has this address too, and only the route that comes and goes leads to it.
const BEHIND: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
const PORT: u16 = 9000;
const PROBE_GAP: Duration = Duration::from_micros(20);
const SETTLING: Duration = Duration::from_millis(20);
const DEADLINE: Duration = Duration::from_secs(20);

/// The median time in ms from the request to the kernel until a datagram has crossed by the route.
pub fn measure(bench: &Bench) -> Result<Sample> {
    let (table, line) = (table::table(bench)?, Line::new(bench, Offloads::On)?);
    line.router.shell("echo 0 | tee /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
    let lotka = line.start(bench, ["twin = 'twin0'", "twin = 'twin1'"])?;
    line.hosts[1].shell(&format!("ip address add {BEHIND}/32 dev lo"))?;
    let mut batch = String::new();
    for (prefixes, subnet) in table.iter().zip(["198.18.1.", "2001:db8:1::"]) {
        for (index, prefix) in prefixes.iter().enumerate() {
            writeln!(batch, "route add {prefix} via {subnet}{}", 10 + table::gateway(index))?;
        }
    }
    let mut ip = line.router.command("ip");
    ensure!(
        ip.arg("-batch").arg(bench.write("routes.batch", batch)?).status()?.success(),
        "ip failed"
    );
    let count = (table[0].len() + table[1].len()) as f64;
    wait_for("the table", || {
        Ok((number(&lotka.stats()?, "/kernel/routes")? >= count).then_some(()))
    })?;
    // The kernel's tables may be read once more, to confirm them.
    thread::sleep(Duration::from_secs(10));

    line.hosts[0].shell(&format!("ping -c 1 -w 10 {GATEWAY}"))?;
    let netlink =
        line.router.within(|| Ok(net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?))?;
    let sender = line.hosts[0].within(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let bind = |address| line.hosts[1].within(|| Ok(UdpSocket::bind((address, PORT))?));
    let [behind, steady] = [bind(BEHIND)?, bind(GATEWAY)?];
    behind.set_nonblocking(true)?;
    steady.set_read_timeout(Some(DEADLINE))?;

    let (mut millis, mut longest) = (Vec::new(), Duration::ZERO);
    for _ in 0..CHANGES {
        let start = Instant::now();
        request(&netlink, RouteNetlinkMessage::NewRoute)?;
        // A datagram by another route follows each probe, and its arrival ends the round.
        while behind.recv(&mut [0]).is_err() {
            ensure!(start.elapsed() < DEADLINE, "the route does not work");
            thread::sleep(PROBE_GAP);
            let sent = Instant::now();
            [BEHIND, GATEWAY]
                .iter()
                .try_for_each(|&to| sender.send_to(&[0], (to, PORT)).map(drop))?;
            steady.recv(&mut [0])?;
            longest = longest.max(sent.elapsed());
        }
        millis.push(start.elapsed().as_secs_f64() * 1e3);
        request(&netlink, RouteNetlinkMessage::DelRoute)?;
        thread::sleep(SETTLING);
        sender.send_to(&[0], (BEHIND, PORT))?;
        thread::sleep(SETTLING);
        ensure!(behind.recv(&mut [0]).is_err(), "the route still works after it was deleted");
    }
    let [median, p95] = [0.5, 0.95].map(|part| percentile(&millis, part));
    let note = format!("p95 {p95:.2} ms; other datagrams meanwhile took at most {longest:.2?}");
    Ok(Sample::noted(median, note))
}

fn request(netlink: &OwnedFd, kind: fn(RouteMessage) -> RouteNetlinkMessage) -> Result<()> {
    let mut route = RouteMessage::default();
    route.header.address_family = RouteFamily::Inet;
    route.header.destination_prefix_length = 24;
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    (route.header.protocol, route.header.kind) = (RouteProtocol::Static, RouteType::Unicast);
    let network = BEHIND & Ipv4Addr::new(255, 255, 255, 0);
    route.attributes =
        vec![RouteAttribute::Destination(network.into()), RouteAttribute::Gateway(GATEWAY.into())];
    let mut message = NetlinkMessage::from(kind(route));
    message.header.flags = NLM_F_REQUEST | NLM_F_CREATE;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    Ok(net::send(netlink, &bytes, SendFlags::empty()).map(drop)?)
}
