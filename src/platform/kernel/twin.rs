//! Setting up a twin: a tap that has its port's MAC, MTU, addresses and link state.

use std::{net::IpAddr, path::Path};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{DelAddress, NewAddress},
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
};

use super::{Link, socket::Socket};
use crate::{
    dataplane::route::Interface,
    wire::{ethernet::Mac, ipv6},
};

/// These make the kernel a plain host on a twin, since Lotka does the routing on that link.
const IPV4_SETTINGS: [(&str, &str); 4] = [
    ("forwarding", "0"),
    ("accept_redirects", "0"),
    ("send_redirects", "0"),
    // ARP requests must not give another interface's address as their sender.
    ("arp_announce", "2"),
];
const IPV6_SETTINGS: [(&str, &str); 7] = [
    ("accept_dad", "0"),
    ("accept_ra", "0"),
    ("accept_redirects", "0"),
    ("router_solicitations", "0"),
    // The link-local address follows from the MAC, as the port's does.
    ("addr_gen_mode", "0"),
    ("keep_addr_on_down", "1"),
    ("disable_ipv6", "0"),
];

/// A tap that stands for a port.
#[derive(Clone)]
pub(crate) struct Twin {
    pub link: Link,
    pub port: u16,
    has_ipv6: bool,
    pub(super) addresses: Vec<IpNet>,
}

/// Refuses a name that is taken, since DPDK would attach to the existing tap and share its frames
/// with whoever made it.
pub(crate) fn ensure_name_is_free(name: &str) -> Result<()> {
    ensure!(
        Link::find(name)?.is_none(),
        "an interface `{name}` exists already; a twin is a new one, so give it another name"
    );
    Ok(())
}

impl Twin {
    /// Gives the tap called `name` the MAC, MTU, addresses and link state of `port`'s `interface`.
    pub fn set_up(name: &str, port: u16, interface: &Interface) -> Result<Self> {
        let link = Link::get(name)?;
        // Going down makes the kernel forget the address that it derived from the tap's own MAC.
        link.set_up(false)?;
        link.set_mac(interface.mac)?;
        link.set_mtu(interface.mtu)?;
        let configure = |version, settings: &[(&str, &str)]| {
            settings
                .iter()
                .try_for_each(|(key, value)| link.configure(version, key, value).map(drop))
        };
        configure("ipv4", &IPV4_SETTINGS)?;
        let has_ipv6 =
            usize::from(interface.mtu) >= ipv6::MIN_MTU && Path::new("/proc/sys/net/ipv6").exists();
        if has_ipv6 {
            configure("ipv6", &IPV6_SETTINGS)?;
        }
        link.set_carrier(interface.is_up)?;
        link.set_up(true)?;

        let twin = Self { link, port, has_ipv6, addresses: interface.addresses.clone() };
        let addresses = twin.link_local(interface.mac).into_iter().chain(twin.addresses.clone());
        addresses.into_iter().try_for_each(|address| twin.add_address(address))?;
        Ok(twin)
    }

    /// Follows its port from the MAC `old` to `new`. It stays up, so that its routes stay too.
    pub fn change_mac(&self, old: Mac, new: Mac) -> Result<()> {
        self.link.set_mac(new)?;
        if let Some((old, new)) = self.link_local(old).zip(self.link_local(new)) {
            self.add_address(new)?;
            // This fails only if somebody has removed it already.
            _ = Socket::open()?.command(DelAddress(self.address(old)), 0);
        }
        Ok(())
    }

    pub(super) fn ensure_exists(&self) -> Result<()> {
        ensure!(self.link.exists()?, "the twin `{}` has been removed", self.link.name);
        Ok(())
    }

    fn link_local(&self, mac: Mac) -> Option<IpNet> {
        self.has_ipv6.then(|| IpNet::new_assert(mac.link_local().into(), 64))
    }

    fn add_address(&self, address: IpNet) -> Result<()> {
        Socket::open()?
            .command(NewAddress(self.address(address)), NLM_F_CREATE | NLM_F_REPLACE)
            .with_context(|| format!("cannot give it the address {address}"))
    }

    fn address(&self, address: IpNet) -> AddressMessage {
        let mut message = AddressMessage::default();
        (message.header.index, message.header.prefix_len) = (self.link.index, address.prefix_len());
        (message.header.family, message.header.flags) = match address.addr() {
            IpAddr::V4(_) => (AddressFamily::Inet, AddressHeaderFlags::empty()),
            IpAddr::V6(_) => (AddressFamily::Inet6, AddressHeaderFlags::Nodad),
        };
        message.attributes = vec![AddressAttribute::Local(address.addr())];
        message
    }
}
