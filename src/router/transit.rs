//! The fast path: a run of ordinary packets of one IP version, taken through each step together.
//!
//! It does nothing that `forward` would not do. Whatever is unusual in any way is left untouched
//! and goes there.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::{Ingress, Pass};
use crate::{
    io::{BURST, Buffer, Io},
    route::{HopId, NextHop, RoutingTable},
    wire::{
        View,
        ethernet::{self, Mac},
        ipv4, ipv6,
    },
};

const CACHE_LEN: usize = 256;

/// What differs between the IP versions, whose addresses have `N` bytes.
pub(super) trait Version<const N: usize>: View {
    const ETHERTYPE: u16;

    /// The packet's length, if it is sound, has no options, and may be forwarded.
    fn ordinary_len(&self) -> Option<usize>;
    fn destination(&self) -> [u8; N];
    fn age(&mut self);
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; N]], hops: &mut [HopId]);
    fn cache(caches: &mut Caches) -> &mut Cache<N>;
}

impl Version<4> for ipv4::Header {
    const ETHERTYPE: u16 = ethernet::IPV4;

    #[inline(always)]
    fn ordinary_len(&self) -> Option<usize> {
        let len = self.total_len.into();
        (self.is_plain_and_sound()
            && len >= Self::LEN
            && self.ttl > 1
            && self.has_routable_source())
        .then_some(len)
    }

    #[inline(always)]
    fn destination(&self) -> [u8; 4] {
        self.destination
    }

    #[inline(always)]
    fn age(&mut self) {
        self.decrement_ttl();
    }

    #[inline(always)]
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; 4]], hops: &mut [HopId]) {
        routing.lookup_bulk_v4(destinations, hops);
    }

    #[inline(always)]
    fn cache(caches: &mut Caches) -> &mut Cache<4> {
        &mut caches.v4
    }
}

impl Version<16> for ipv6::Header {
    const ETHERTYPE: u16 = ethernet::IPV6;

    #[inline(always)]
    fn ordinary_len(&self) -> Option<usize> {
        (self.version() == 6 && self.hop_limit > 1 && self.has_routable_source())
            .then(|| self.total_len())
    }

    #[inline(always)]
    fn destination(&self) -> [u8; 16] {
        self.destination
    }

    #[inline(always)]
    fn age(&mut self) {
        self.hop_limit -= 1;
    }

    #[inline(always)]
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; 16]], hops: &mut [HopId]) {
        routing.lookup_bulk_v6(destinations, hops);
    }

    #[inline(always)]
    fn cache(caches: &mut Caches) -> &mut Cache<16> {
        &mut caches.v6
    }
}

/// All that forwarding needs to know of a next hop.
#[derive(Clone, Copy)]
struct Shortcut<const N: usize> {
    hop: HopId,
    /// The destination, where that is the next hop itself.
    host: [u8; N],
    link: ethernet::Header,
    port: u16,
    /// Zero for a hop that the fast path does not serve.
    max_frame: u16,
}

/// One worker's recent next hops.
pub(super) struct Cache<const N: usize>([Shortcut<N>; CACHE_LEN]);

impl<const N: usize> Cache<N> {
    const UNSERVED: Shortcut<N> = Shortcut {
        hop: HopId::MAX,
        host: [0; N],
        link: ethernet::Header::new(Mac::ZERO, Mac::ZERO, 0),
        port: 0,
        max_frame: 0,
    };
    const EMPTY: Self = Self([Self::UNSERVED; CACHE_LEN]);
}

impl<const N: usize> Cache<N>
where
    IpAddr: From<[u8; N]>,
{
    #[inline(always)]
    fn get(&mut self, routing: &RoutingTable, hop: HopId, destination: [u8; N]) -> &Shortcut<N> {
        let host = if routing.is_on_link(hop) { destination } else { [0; N] };
        let entry = &mut self.0[(hop as usize + usize::from(host[N - 1])) % CACHE_LEN];
        if entry.hop != hop || entry.host != host {
            *entry = Self::look_up(routing, hop, host);
        }
        entry
    }

    #[inline(never)]
    fn look_up(routing: &RoutingTable, hop: HopId, host: [u8; N]) -> Shortcut<N> {
        let unserved = Shortcut { hop, host, ..Self::UNSERVED };
        routing.link_address(routing.hop(hop), || Some(host.into())).map_or(
            unserved,
            |(port, mac)| {
                let interface = routing.interface(port);
                let max_frame = interface.mtu + ethernet::HEADER_LEN as u16;
                let ethertype = if N == 4 { ethernet::IPV4 } else { ethernet::IPV6 };
                Shortcut {
                    link: ethernet::Header::new(mac, interface.mac, ethertype),
                    port,
                    max_frame,
                    ..unserved
                }
            },
        )
    }
}

pub(super) struct Caches {
    /// The neighbour table's version from which the entries stem.
    version: u64,
    v4: Cache<4>,
    v6: Cache<16>,
}

impl Caches {
    pub const EMPTY: Self = Self { version: 0, v4: Cache::EMPTY, v6: Cache::EMPTY };

    /// Forgets everything if any neighbour has changed.
    #[inline]
    pub fn refresh(&mut self, routing: &RoutingTable) {
        let version = routing.neighbors.version();
        if version != self.version {
            *self = Self { version, ..Self::EMPTY };
        }
    }
}

impl<I: Io> Pass<'_, I> {
    /// Forwards the ordinary packets with header `H` at the front of `frames`, up to a burst.
    /// Returns how many it took, and their bytes.
    #[inline]
    pub(super) fn transit<const N: usize, H: Version<N>>(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        from: Ingress,
    ) -> (usize, usize)
    where
        IpAddr: From<[u8; N]>,
    {
        let routing = &self.shared.routing;
        let mac = routing.interface(from.port).mac;

        // Check.
        let mut headers = ArrayVec::<(&mut ethernet::Header, &mut H, usize), BURST>::new();
        let mut destinations = [[0; N]; BURST];
        let (mut received, mut kept) = (0, 0);
        for (frame, destination) in frames.iter_mut().zip(&mut destinations) {
            let arrived = frame.frame().len();
            let Some(len) = ordinary_len::<N, H>(frame.frame(), mac) else { break };
            if len < arrived {
                frame.truncate(len);
            }
            let Some((link, packet)) = ethernet::Header::split_mut(frame.frame_mut()) else {
                break;
            };
            let Some((header, _)) = H::split_mut(packet) else { break };
            *destination = header.destination();
            headers.push((link, header, len));
            (received, kept) = (received + arrived, kept + len);
        }

        // Look up.
        let count = headers.len();
        let mut hops = [0; BURST];
        H::lookup_bulk(routing, &destinations[..count], &mut hops);

        // Rewrite.
        const DETOUR: u16 = u16::MAX;
        let (cache, mut ports) = (H::cache(&mut self.own.caches), [DETOUR; BURST]);
        for (((link, header, len), &hop), port) in headers.iter_mut().zip(&hops).zip(&mut ports) {
            let shortcut = cache.get(routing, hop, header.destination());
            if *len <= shortcut.max_frame.into() {
                **link = shortcut.link;
                header.age();
                *port = shortcut.port;
            }
        }
        drop(headers);

        // Pass on: at once if all leave by the same plain port.
        let first = ports[0];
        let is_uniform = ports[..count].iter().fold(true, |same, &port| same & (port == first));
        if is_uniform
            && self.shared.port_owners.get(usize::from(first)) == Some(&None)
            && self.own.ports[usize::from(first)].push_all_direct(frames, count, kept)
        {
            return (count, received);
        }
        for ((frame, port), hop) in frames.drain(..count).zip(ports).zip(hops) {
            match port {
                DETOUR => self.detour(frame, routing.hop(hop), from),
                port => self.transmit(frame, port, from.origin),
            }
        }
        (count, received)
    }

    #[inline(never)]
    fn detour(&mut self, frame: I::Buffer, hop: NextHop, from: Ingress) {
        self.forward(frame, hop, from);
    }
}

/// The length of `frame` without padding, if it is for `mac` and holds an ordinary packet.
#[inline(always)]
fn ordinary_len<const N: usize, H: Version<N>>(frame: &[u8], mac: Mac) -> Option<usize> {
    let (link, packet) = ethernet::Header::split(frame)?;
    let (header, _) =
        H::split(packet).filter(|_| link.destination == mac && link.ethertype == H::ETHERTYPE)?;
    header.ordinary_len().filter(|&len| len <= packet.len()).map(|len| ethernet::HEADER_LEN + len)
}
