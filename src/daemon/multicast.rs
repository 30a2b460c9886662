//! The multicast groups of a NIC that cannot be made to receive them all.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use super::state::Daemon;
use crate::{
    dataplane::route::Interface,
    wire::{ethernet::Mac, ndp},
};

/// The last bytes of the groups of OSPF and RIP, which are the same in both IP versions.
const ROUTING_GROUPS: [u8; 3] = [5, 6, 9];

/// What each such NIC was last given, by the index of its port.
#[derive(Default)]
pub(super) struct MulticastLists(HashMap<usize, Vec<Mac>>);

impl MulticastLists {
    /// Follows the addresses of the ports' `interfaces`.
    pub fn poll(&mut self, daemon: &Daemon, interfaces: &[Interface]) {
        for (index, device) in daemon.devices().iter().enumerate() {
            let Some(device) = device.as_ref().filter(|device| device.needs_multicast_list())
            else {
                continue;
            };
            let is_user = |port: usize| daemon.ports[port].trunk.map_or(port, usize::from) == index;
            let users = (0..interfaces.len()).filter(|&port| is_user(port));
            let has_twin = daemon
                .ports
                .iter()
                .filter_map(|port| port.twin_of)
                .any(|port| is_user(port.into()));
            let wanted = groups(users.map(|port| &interfaces[port]), has_twin);
            if self.0.get(&index) != Some(&wanted) {
                if let Err(error) = device.set_multicast(&wanted) {
                    log::warn!(port = daemon.ports[index].name.as_str(); "{error:#}; make its VF trusted");
                }
                self.0.insert(index, wanted);
            }
        }
    }
}

/// The groups that NDP needs on these `interfaces`, and with a twin those of routing protocols.
fn groups<'a>(interfaces: impl Iterator<Item = &'a Interface>, has_twin: bool) -> Vec<Mac> {
    let addresses = interfaces.flat_map(|interface| {
        let configured = interface.addresses.iter().filter_map(|own| match own.addr() {
            IpAddr::V6(address) => Some(address),
            IpAddr::V4(_) => None,
        });
        configured.chain([interface.mac.link_local()])
    });
    let of_ndp = addresses.map(ndp::solicited_node).chain([ndp::ALL_NODES, ndp::ALL_ROUTERS]);
    let of_routing = ROUTING_GROUPS.into_iter().filter(|_| has_twin).flat_map(|last| {
        let v6 = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, last.into());
        [Mac::of_ipv4_group(Ipv4Addr::new(224, 0, 0, last)), Mac::of_group(v6)]
    });
    let mut groups: Vec<_> = of_ndp.map(Mac::of_group).chain(of_routing).collect();
    groups.sort_unstable_by_key(|mac| mac.0);
    groups.dedup();
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_and_its_vlans_hear_each_solicitation_for_them() {
        let interfaces =
            ["2001:db8::12:3456/64", "2001:db8:1::12:3456/64", "198.18.0.1/24"].map(|address| {
                let (mac, addresses) =
                    (Mac([2, 0, 0, 0xa, 0xb, 0xc]), vec![address.parse().unwrap()]);
                Interface { mac, mtu: 1500, is_up: true, is_raw_ip: false, addresses }
            });
        let list = |has_twin| {
            groups(interfaces.iter(), has_twin).iter().map(Mac::to_string).collect::<Vec<_>>()
        };
        let of_ndp =
            ["33:33:00:00:00:01", "33:33:00:00:00:02", "33:33:ff:0a:0b:0c", "33:33:ff:12:34:56"];
        assert_eq!(list(false), of_ndp);
        assert!(
            ["01:00:5e:00:00:05", "33:33:00:00:00:06"]
                .iter()
                .all(|ospf| list(true).contains(&ospf.to_string()))
        );
    }
}
