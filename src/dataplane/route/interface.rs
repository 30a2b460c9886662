//! A port's addresses.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::wire::ethernet::Mac;

/// What routing knows of a port.
#[derive(Clone, Debug)]
pub(crate) struct Interface {
    pub mac: Mac,
    pub mtu: u16,
    /// Whether its link is up.
    pub is_up: bool,
    /// Whether its link carries IP without Ethernet. It then has no neighbours to discover.
    pub is_raw_ip: bool,
    /// The configured addresses, each with its subnet. The link-local one follows from the MAC.
    pub addresses: Vec<IpNet>,
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl Interface {
    pub fn owns(&self, address: IpAddr) -> bool {
        address == self.mac.link_local() || self.addresses.iter().any(|own| own.addr() == address)
    }

    /// Whether `address` can be a neighbour on this port.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        is_link_local(address) || self.addresses.iter().any(|subnet| subnet.contains(&address))
    }

    /// The source address that this port uses for a packet to `peer`.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        if is_link_local(peer) {
            return Some(self.mac.link_local().into());
        }
        address_for(&self.addresses, peer)
    }
}

/// Chooses a source address for a packet to `peer`: the one of `addresses` in its subnet, or else
/// the first of its IP version that is not link-local.
pub(crate) fn address_for(addresses: &[IpNet], peer: IpAddr) -> Option<IpAddr> {
    let is_usable =
        |own: &&IpNet| own.addr().is_ipv4() == peer.is_ipv4() && !is_link_local(own.addr());
    let usable = || addresses.iter().filter(is_usable);
    usable().find(|own| own.contains(&peer)).or_else(|| usable().next()).map(IpNet::addr)
}
