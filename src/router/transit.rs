//! The fast path: a run of ordinary packets of one IP version, taken through each step together.
//!
//! It does nothing that `forward` would not do. Whatever is unusual in any way is left untouched
//! and goes there.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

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
pub(super) trait Version<const N: usize>: View + Unaligned {
    const ETHERTYPE: u16;

    /// Whether the header is sound, has no options, and lets its packet be forwarded.
    fn is_ordinary(&self) -> bool;
    fn packet_len(&self) -> usize;
    fn destination(&self) -> [u8; N];
    fn age(&mut self);
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; N]], hops: &mut [HopId]);
    fn cache(caches: &mut Caches) -> &mut Cache<N>;
}

impl Version<4> for ipv4::Header {
    const ETHERTYPE: u16 = ethernet::IPV4;

    #[inline(always)]
    fn is_ordinary(&self) -> bool {
        self.is_plain_and_sound() && self.ttl > 1 && self.has_routable_source()
    }

    #[inline(always)]
    fn packet_len(&self) -> usize {
        self.total_len.into()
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
    fn is_ordinary(&self) -> bool {
        self.version() == 6 && self.hop_limit > 1 && self.has_routable_source()
    }

    #[inline(always)]
    fn packet_len(&self) -> usize {
        self.total_len()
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
#[repr(align(32))]
struct Shortcut<const N: usize> {
    hop: HopId,
    /// The destination, where that is the next hop itself.
    host: [u8; N],
    /// Destination and source.
    macs: [Mac; 2],
    port: u16,
    /// Zero for a hop that the fast path does not serve.
    max_frame: u16,
}

impl<const N: usize> Shortcut<N> {
    #[inline(always)]
    fn apply<H: Version<N>>(&self, headers: &mut Headers<H>) {
        headers.link.as_mut_bytes()[..12].copy_from_slice(self.macs.as_bytes());
        headers.ip.age();
    }
}

/// One worker's recent next hops.
pub(super) struct Cache<const N: usize>([Shortcut<N>; CACHE_LEN]);

impl<const N: usize> Cache<N> {
    const UNSERVED: Shortcut<N> =
        Shortcut { hop: HopId::MAX, host: [0; N], macs: [Mac::ZERO; 2], port: 0, max_frame: 0 };
    const EMPTY: Self = Self([Self::UNSERVED; CACHE_LEN]);
}

impl<const N: usize> Cache<N>
where
    IpAddr: From<[u8; N]>,
{
    #[inline(always)]
    fn get(
        &mut self,
        routing: &RoutingTable,
        hop: HopId,
        destination: impl FnOnce() -> [u8; N],
    ) -> &Shortcut<N> {
        let host = if routing.is_on_link(hop) { destination() } else { [0; N] };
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
                Shortcut { macs: [mac, interface.mac], port, max_frame, ..unserved }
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

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Headers<H> {
    link: ethernet::Header,
    ip: H,
}

impl<H: View + Unaligned> View for Headers<H> {}

/// Ordinary packets that have been checked.
struct Run<'a, H, const N: usize> {
    headers: ArrayVec<&'a mut Headers<H>, BURST>,
    destinations: [[u8; N]; BURST],
    /// Of the frames as they arrived.
    bytes: usize,
    longest: usize,
    is_padded: bool,
}

impl<'a, H: Version<N>, const N: usize> Run<'a, H, N> {
    /// Takes frames for `mac` until one is not ordinary.
    #[inline(always)]
    fn check(frames: &'a mut [impl Buffer], mac: Mac) -> Self {
        let (mut headers, mut destinations) = (ArrayVec::new(), [[0; N]; BURST]);
        let (mut bytes, mut longest, mut is_padded) = (0, 0, false);
        for (frame, destination) in frames.iter_mut().zip(&mut destinations) {
            let frame = frame.frame_mut();
            let len = frame.len();
            let Some((own, _)) = Headers::<H>::split_mut(frame) else { break };
            if !own.link.is_for(mac) || own.link.ethertype != H::ETHERTYPE || !own.ip.is_ordinary()
            {
                break;
            }
            let stated = ethernet::HEADER_LEN + own.ip.packet_len();
            if stated != len {
                if !(Headers::<H>::LEN..len).contains(&stated) {
                    break;
                }
                is_padded = true;
            }
            *destination = own.ip.destination();
            headers.push(own);
            (bytes, longest) = (bytes + len, longest.max(len));
        }
        Self { headers, destinations, bytes, longest, is_padded }
    }
}

/// In place of a port: the packet is untouched, and takes the general path.
const DETOUR: u16 = u16::MAX;

impl<I: Io> Pass<'_, I> {
    /// Forwards the ordinary packets with header `H` at the front of `frames`, up to a burst.
    /// Returns how many it took, and their bytes.
    #[inline(never)]
    pub(super) fn transit<const N: usize, H: Version<N>>(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        from: Ingress,
    ) -> (usize, usize)
    where
        IpAddr: From<[u8; N]>,
    {
        let routing = &self.shared.routing;
        let mut run = Run::<H, N>::check(frames, routing.interface(from.port).mac);
        let (count, received, is_padded) = (run.headers.len(), run.bytes, run.is_padded);
        if count == 0 {
            return (0, 0);
        }
        let mut hops = [0; BURST];
        H::lookup_bulk(routing, &run.destinations[..count], &mut hops);

        // Most bursts go to one gateway, and then need one decision.
        let cache = H::cache(&mut self.own.caches);
        let first = *cache.get(routing, hops[0], || run.destinations[0]);
        let is_uniform = hops[..count].iter().fold(0, |others, hop| others | (hop ^ hops[0])) == 0
            && (!routing.is_on_link(hops[0])
                || run.destinations[..count].iter().all(|&to| to == first.host))
            && run.longest <= first.max_frame.into();
        let mut ports = [first.port; BURST];
        if is_uniform {
            run.headers.iter_mut().for_each(|headers| first.apply(headers));
        } else {
            for ((headers, &hop), port) in run.headers.iter_mut().zip(&hops).zip(&mut ports) {
                let shortcut = cache.get(routing, hop, || headers.ip.destination());
                let fits =
                    ethernet::HEADER_LEN + headers.ip.packet_len() <= shortcut.max_frame.into();
                *port = if fits { shortcut.port } else { DETOUR };
                if fits {
                    shortcut.apply(headers);
                }
            }
        }
        drop(run);

        let kept = if is_padded {
            frames[..count].iter_mut().map(cut_padding::<N, H>).sum()
        } else {
            received
        };
        let port = usize::from(ports[0]);
        let is_one_port = is_uniform
            || ports[..count].iter().fold(0, |others, port| others | (port ^ ports[0])) == 0;
        if is_one_port
            && self.shared.port_owners.get(port) == Some(&None)
            && self.own.ports[port].push_all_direct(frames, count, kept)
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

/// Shortens a checked frame to its IP packet, and returns its length.
fn cut_padding<const N: usize, H: Version<N>>(frame: &mut impl Buffer) -> usize {
    if let Some((headers, _)) = Headers::<H>::split(frame.frame()) {
        frame.truncate(ethernet::HEADER_LEN + headers.ip.packet_len());
    }
    frame.frame().len()
}
