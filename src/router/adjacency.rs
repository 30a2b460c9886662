//! One worker's cache of adjacencies: next hops with all that the fast path needs to rewrite and
//! send a packet, so that it looks up neither a neighbour nor a port.

use std::net::IpAddr;

use super::shared::Shared;
use crate::{
    dataplane::route::{HopId, NextHop, RoutingTable},
    wire::ethernet::{self, Mac},
};

/// The entries for each IP version. The cache is direct-mapped, and a miss costs one lookup.
const CACHE_LEN: usize = 512;

/// What the fast path does with a packet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Disposition {
    /// Rewrites it, and sends it on this port.
    Port(u16),
    /// Rewrites it, and sends it into the loop in this slot.
    Loop(u16),
    /// Leaves it untouched, since it is for the router itself.
    Local,
    /// Leaves it untouched for the general path.
    GeneralPath,
}

/// All that forwarding needs to know of a next hop whose address has `N` bytes.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Adjacency<const N: usize> {
    pub hop: HopId,
    /// The destination if that is on the link, and so is the next hop itself; else zeros.
    pub host: [u8; N],
    /// The start of the Ethernet header: the destination's MAC, then the source's.
    pub macs: [Mac; 2],
    pub disposition: Disposition,
    /// The longest frame that may be rewritten; zero where none may.
    pub max_frame: u16,
}

pub(super) struct Cache<const N: usize>([Adjacency<N>; CACHE_LEN]);

impl<const N: usize> Cache<N> {
    const UNRESOLVED: Adjacency<N> = Adjacency {
        hop: HopId::MAX,
        host: [0; N],
        macs: [Mac::ZERO; 2],
        disposition: Disposition::GeneralPath,
        max_frame: 0,
    };
    const EMPTY: Self = Self([Self::UNRESOLVED; CACHE_LEN]);
}

impl<const N: usize> Cache<N>
where
    IpAddr: From<[u8; N]>,
{
    #[inline(always)]
    pub fn get<B>(
        &mut self,
        shared: &Shared<B>,
        hop: HopId,
        destination: impl FnOnce() -> [u8; N],
    ) -> &Adjacency<N> {
        if !shared.routing.is_on_link(hop) {
            let entry = &mut self.0[hop as usize % CACHE_LEN];
            if entry.hop != hop {
                *entry = Self::look_up(shared, hop, [0; N]);
            }
            return entry;
        }
        let host = destination();
        let low_bits = u16::from_be_bytes([host[N - 2], host[N - 1]]);
        let entry = &mut self.0[(hop as usize + usize::from(low_bits)) % CACHE_LEN];
        if entry.hop != hop || entry.host != host {
            *entry = Self::look_up(shared, hop, host);
        }
        entry
    }

    #[inline(never)]
    fn look_up<B>(shared: &Shared<B>, id: HopId, host: [u8; N]) -> Adjacency<N> {
        let (routing, unresolved) =
            (&shared.routing, Adjacency { hop: id, host, ..Self::UNRESOLVED });
        let resolved = |disposition, macs, mtu| Adjacency {
            macs,
            disposition,
            max_frame: mtu + ethernet::HEADER_LEN as u16,
            ..unresolved
        };
        match routing.hop(id) {
            NextHop::Local => Some(Adjacency { disposition: Disposition::Local, ..unresolved }),
            NextHop::Loop(slot) => shared
                .loop_plan(slot)
                .map(|plan| resolved(Disposition::Loop(slot), unresolved.macs, plan.mtu)),
            hop => routing.link_address(hop, || Some(host.into())).map(|(port, mac)| {
                let interface = routing.interface(port);
                resolved(Disposition::Port(port), [mac, interface.mac], interface.mtu)
            }),
        }
        .unwrap_or(unresolved)
    }
}

pub(super) struct Adjacencies {
    /// The version of the neighbour table from which the entries were made.
    version: u64,
    pub v4: Cache<4>,
    pub v6: Cache<16>,
}

impl Adjacencies {
    pub const EMPTY: Self = Self { version: 0, v4: Cache::EMPTY, v6: Cache::EMPTY };

    /// Forgets everything if any neighbour has changed.
    #[inline]
    pub fn refresh(&mut self, routing: &RoutingTable) {
        let version = routing.neighbors.version();
        if version != self.version {
            self.clear();
            self.version = version;
        }
    }

    #[cold]
    pub fn clear(&mut self) {
        self.v4.0.iter_mut().for_each(|entry| entry.hop = HopId::MAX);
        self.v6.0.iter_mut().for_each(|entry| entry.hop = HopId::MAX);
    }
}
