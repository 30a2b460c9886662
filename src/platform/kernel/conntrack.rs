//! Follows the translations of Linux's NAT, by its connection tracker's events. It only listens.

use std::{
    net::IpAddr,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use rustix::{
    io::{Errno, Result},
    net::{RecvFlags, netlink::NETFILTER},
};

use super::socket::{Message, Socket};
use crate::{
    dataplane::pipeline::{NatTable, Translation},
    wire::flow::{Flow, Ports},
};

/// It exists once something uses the tracker. Listening before that would load its module.
const TRACKER: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
/// How often that is looked for, and how often at most all connections are read.
const PAUSE: Duration = Duration::from_secs(1);
/// Linux may not tell of the end of a connection that began while nobody listened. So all are read
/// again this often.
const SWEEP_PERIOD: Duration = Duration::from_secs(600);
/// The bytes of events that may wait, which is some thousands of them.
const EVENT_BACKLOG: usize = 8 << 20;

/// From `linux/netfilter/nfnetlink.h` and `nfnetlink_conntrack.h`.
const NFNLGRP_CONNTRACK_NEW: u32 = 1;
const NFNLGRP_CONNTRACK_DESTROY: u32 = 3;
const IPCTNL_MSG_CT_NEW: u16 = 0x100;
const IPCTNL_MSG_CT_GET: u16 = 0x101;
const IPCTNL_MSG_CT_DELETE: u16 = 0x102;
const NLMSGHDR_LEN: usize = 16;
const NFGENMSG_LEN: usize = 4;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_SRC: [u16; 2] = [1, 3];
const CTA_IP_DST: [u16; 2] = [2, 4];
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;

/// Keeps `table` up to date. It returns only if it fails.
pub(crate) fn follow_nat(table: &NatTable) -> Result<()> {
    while !Path::new(TRACKER).exists() {
        thread::sleep(PAUSE);
    }
    loop {
        let groups = [NFNLGRP_CONNTRACK_NEW, NFNLGRP_CONNTRACK_DESTROY];
        let mut events = Socket::of_protocol(Some(NETFILTER))?.listening(&groups, EVENT_BACKLOG)?;
        let mut sweep_due = Instant::now();
        let apply = |message: Message| match message.kind {
            IPCTNL_MSG_CT_NEW => translations(message).for_each(|it| table.insert(&it)),
            IPCTNL_MSG_CT_DELETE => translations(message).for_each(|it| table.remove(&it)),
            _ => {}
        };
        loop {
            if Instant::now() >= sweep_due {
                table.replace_all(&all_translations()?);
                sweep_due = Instant::now() + SWEEP_PERIOD;
            }
            match events.receive(RecvFlags::empty(), apply) {
                // Events were lost, so the table must be read again.
                Err(Errno::NOBUFS) => break,
                outcome => outcome?,
            }
        }
        drop(events);
        thread::sleep(PAUSE);
    }
}

fn all_translations() -> Result<Vec<Translation>> {
    // The payload is all zeros, which asks for both IP versions.
    let mut request = [0; NLMSGHDR_LEN + NFGENMSG_LEN];
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_length((NLMSGHDR_LEN + NFGENMSG_LEN) as u32);
    header.set_message_type(IPCTNL_MSG_CT_GET);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    let mut all = Vec::new();
    Socket::of_protocol(Some(NETFILTER))?
        .exchange(&request, |message| all.extend(translations(message)))?;
    Ok(all)
}

/// The translation of a connection's source, as by masquerading, and that of its destination, as by
/// a forwarded port.
fn translations(message: Message) -> impl Iterator<Item = Translation> {
    let attributes = message.payload.get(NFGENMSG_LEN..).unwrap_or_default();
    let [original, reply] =
        [CTA_TUPLE_ORIG, CTA_TUPLE_REPLY].map(|kind| tuple(attribute(attributes, kind)?));
    let translation = |inside: Flow, answer: Flow| {
        (inside.source != answer.destination)
            .then(|| Translation { outside: answer.reversed(), host: inside.source })
    };
    let both = original.zip(reply).map(|(a, b)| [translation(a, b), translation(b, a)]);
    both.into_iter().flatten().flatten()
}

/// `None` for a protocol without ports, whose hosts have all one flow to a given peer.
fn tuple(attributes: &[u8]) -> Option<Flow> {
    let ip = attribute(attributes, CTA_TUPLE_IP)?;
    let transport = attribute(attributes, CTA_TUPLE_PROTO)?;
    let address = |[v4, v6]: [u16; 2]| match attribute(ip, v4) {
        Some(bytes) => <[u8; 4]>::try_from(bytes).ok().map(IpAddr::from),
        None => <[u8; 16]>::try_from(attribute(ip, v6)?).ok().map(IpAddr::from),
    };
    let port = |kind| Some(u16::from_be_bytes(attribute(transport, kind)?.try_into().ok()?));
    Some(Flow {
        source: address(CTA_IP_SRC)?,
        destination: address(CTA_IP_DST)?,
        protocol: *attribute(transport, CTA_PROTO_NUM)?.first()?,
        ports: Some(Ports {
            source: port(CTA_PROTO_SRC_PORT)?,
            destination: port(CTA_PROTO_DST_PORT)?,
        }),
        traffic_class: 0,
        field: None,
    })
}

/// The value of the attribute of this `kind`.
fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found =
        NlasIterator::new(attributes).map_while(|it| it.ok()).find(|it| it.kind() == kind)?;
    let len = found.value_length();
    found.into_inner().get(netlink_packet_core::NLA_HEADER_SIZE..)?.get(..len)
}
