//! What the fast path does differently for each IP version.

use zerocopy::Unaligned;

use super::Run;
use crate::{
    base::io::{BURST, Buffer},
    dataplane::route::{HopId, RoutingTable},
    router::adjacency::{Adjacencies, Adjacency, Cache},
    wire::{
        View,
        ethernet::{self, Mac},
        ip, ipv4, ipv6,
    },
};

/// What differs between the IP versions, whose addresses have `N` bytes.
pub(in crate::router::datapath) trait Version<const N: usize>:
    View + Unaligned
{
    const ETHERTYPE: u16;

    /// Starts a run with as many frames as vector instructions can check.
    #[inline(always)]
    fn check_groups(_: &mut Run<N>, _: &[impl Buffer], _: Mac, _: &RoutingTable) {}

    /// Applies an adjacency to all frames, if vector instructions can. Returns whether it has.
    #[inline(always)]
    fn apply_all(_: &Adjacency<N>, _: &mut [impl Buffer]) -> bool {
        false
    }

    /// Whether the header is sound, has no options, and lets its packet be forwarded.
    /// `is_verified` says that the device has checked its checksum.
    fn is_ordinary(&self, is_verified: bool, routing: &RoutingTable) -> bool;
    fn packet_len(&self) -> usize;
    fn destination(&self) -> [u8; N];
    fn decrement_hop_limit(&mut self);
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; N]], hops: &mut [HopId; BURST]);
    fn cache(adjacencies: &mut Adjacencies) -> &mut Cache<N>;
}

impl Version<4> for ipv4::Header {
    const ETHERTYPE: u16 = ethernet::IPV4;

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn check_groups(run: &mut Run<4>, frames: &[impl Buffer], mac: Mac, routing: &RoutingTable) {
        run.check_groups(frames, mac, routing);
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn apply_all(adjacency: &Adjacency<4>, frames: &mut [impl Buffer]) -> bool {
        super::avx2::apply_all(adjacency, frames)
    }

    #[inline(always)]
    fn is_ordinary(&self, is_verified: bool, routing: &RoutingTable) -> bool {
        self.version_and_len == ipv4::PLAIN
            && (is_verified || self.is_valid_without_options())
            && self.ttl > 1
            && self.has_routable_source()
            && !routing.may_own(self.source)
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
    fn decrement_hop_limit(&mut self) {
        self.decrement_ttl();
    }

    #[inline(always)]
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; 4]], hops: &mut [HopId; BURST]) {
        routing.lookup_bulk_v4(destinations, hops);
    }

    #[inline(always)]
    fn cache(adjacencies: &mut Adjacencies) -> &mut Cache<4> {
        &mut adjacencies.v4
    }
}

impl Version<16> for ipv6::Header {
    const ETHERTYPE: u16 = ethernet::IPV6;

    #[inline(always)]
    fn is_ordinary(&self, _: bool, _: &RoutingTable) -> bool {
        self.version() == 6
            && self.hop_limit > 1
            && self.has_routable_source()
            && self.next_header != ip::HOP_BY_HOP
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
    fn decrement_hop_limit(&mut self) {
        self.hop_limit -= 1;
    }

    #[inline(always)]
    fn lookup_bulk(routing: &RoutingTable, destinations: &[[u8; 16]], hops: &mut [HopId; BURST]) {
        routing.lookup_bulk_v6(destinations, hops);
    }

    #[inline(always)]
    fn cache(adjacencies: &mut Adjacencies) -> &mut Cache<16> {
        &mut adjacencies.v6
    }
}
