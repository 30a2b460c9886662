//! Changing one of Linux's interfaces.

use std::{fs, io};

use anyhow::{Context, Result};
use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::{
    RouteNetlinkMessage::{GetLink, SetLink},
    link::{LinkAttribute, LinkFlags, LinkHeader, LinkMessage},
};
use rustix::io::Errno;

use super::socket::Socket;
use crate::wire::ethernet::Mac;

/// An interface. One that returns under the same name has another index.
#[derive(Clone, PartialEq)]
pub(crate) struct Link {
    pub name: String,
    pub(super) index: u32,
}

impl Link {
    pub fn find(name: &str) -> Result<Option<Self>> {
        let (mut link, mut index) = (LinkMessage::default(), None);
        link.attributes.push(LinkAttribute::IfName(name.into()));
        let answer = Socket::open()?.ask(GetLink(link), NLM_F_ACK, |message| {
            index = LinkHeader::parse(message.payload).ok().map(|header| header.index);
        });
        match answer {
            Ok(()) | Err(Errno::NODEV) => Ok(index.map(|index| Self { name: name.into(), index })),
            Err(error) => Err(error).context("cannot ask the kernel for its interfaces"),
        }
    }

    /// Like [`Self::find`], for an interface that should be there.
    pub fn get(name: &str) -> Result<Self> {
        Self::find(name)?.with_context(|| format!("`{name}` is gone"))
    }

    /// Also waits until the kernel has finished whatever change of interfaces it is making.
    pub fn exists(&self) -> Result<bool> {
        match Socket::open()?.command(GetLink(self.message(None)), 0) {
            Err(Errno::NODEV) => Ok(false),
            answer => Ok(answer.map(|()| true)?),
        }
    }

    pub fn set_up(&self, is_up: bool) -> Result<()> {
        let mut message = self.message(None);
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, is_up);
        self.change("state", message)?;
        self.flush_events()
    }

    pub fn set_mac(&self, mac: Mac) -> Result<()> {
        self.change("MAC", self.message(Some(LinkAttribute::Address(mac.0.into()))))
    }

    pub fn set_mtu(&self, mtu: u16) -> Result<()> {
        self.change("MTU", self.message(Some(LinkAttribute::Mtu(mtu.into()))))
    }

    /// For a tap. Without a carrier it keeps its addresses, and routing daemons and DHCP clients
    /// stop using it.
    pub fn set_carrier(&self, is_up: bool) -> Result<()> {
        self.change("carrier", self.message(Some(LinkAttribute::Carrier(is_up.into()))))?;
        self.flush_events()
    }

    /// The kernel delays a change of the link's state for up to a second, unless it is asked about it.
    fn flush_events(&self) -> Result<()> {
        self.exists().map(drop)
    }

    /// Sets the interface's `key` for the IP `version`, as in `ipv4` and `rp_filter`. Returns the
    /// earlier value, or `None` if the interface does not have that version.
    pub fn configure(&self, version: &str, key: &str, value: &str) -> Result<Option<String>> {
        let path = format!("/proc/sys/net/{version}/conf/{}/{key}", self.name);
        let change = || match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            earlier => fs::write(&path, value).and(earlier).map(Some),
        };
        change().with_context(|| format!("cannot write {path}"))
    }

    fn change(&self, what: &str, message: LinkMessage) -> Result<()> {
        let answer = Socket::open()?.command(SetLink(message), 0);
        answer.with_context(|| format!("cannot set the {what} of `{}`", self.name))
    }

    fn message(&self, attribute: Option<LinkAttribute>) -> LinkMessage {
        let mut message = LinkMessage::default();
        (message.header.index, message.attributes) = (self.index, attribute.into_iter().collect());
        message
    }
}
