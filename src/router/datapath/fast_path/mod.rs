//! The fast path: a run of ordinary packets of one IP version, taken through each step together.
//!
//! It does nothing that the general path in `forward` would not do, and a property test holds it
//! to that. A packet that is unusual in any way is left untouched, and goes there.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod version;

use std::{net::IpAddr, vec::Drain};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use self::version::Version;
use super::{Datapath, Ingress};
use crate::{
    base::io::{BURST, Buffer, Burst, Io},
    dataplane::route::{HopId, RoutingTable},
    router::{
        adjacency::{Adjacency, Disposition},
        task::Task,
    },
    wire::{
        View,
        ethernet::{self, Mac},
    },
};

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Headers<H> {
    link: ethernet::Header,
    ip: H,
}

impl<H: View + Unaligned> View for Headers<H> {}

impl<const N: usize> Adjacency<N> {
    #[inline(always)]
    fn apply<H: Version<N>>(&self, frame: &mut impl Buffer) {
        if let Some((headers, _)) = Headers::<H>::split_mut(frame.frame_mut()) {
            headers.link.as_mut_bytes()[..size_of_val(&self.macs)]
                .copy_from_slice(self.macs.as_bytes());
            headers.ip.decrement_hop_limit();
        }
    }
}

/// What the later steps need to know of the ordinary packets at the front of a burst.
#[derive(Debug, PartialEq)]
pub(super) struct Run<const N: usize> {
    count: usize,
    destinations: [[u8; N]; BURST],
    /// The sum and the largest of the frames' lengths, as they arrived.
    bytes: usize,
    longest: usize,
    /// Whether any frame is longer than its IP packet.
    is_padded: bool,
}

impl<const N: usize> Run<N> {
    #[inline(always)]
    fn new() -> Self {
        Self { count: 0, destinations: [[0; N]; BURST], bytes: 0, longest: 0, is_padded: false }
    }

    /// Takes further `frames` for `mac` until one is not ordinary.
    #[inline(always)]
    fn check<H: Version<N>>(&mut self, frames: &[impl Buffer], mac: Mac, routing: &RoutingTable) {
        let Self { mut count, mut bytes, mut longest, mut is_padded, .. } = *self;
        for (frame, destination) in frames[count..].iter().zip(&mut self.destinations[count..]) {
            let (is_verified, frame) = (frame.is_checksum_verified(), frame.frame());
            let Some((found, _)) = Headers::<H>::split(frame) else { break };
            if !found.link.is_for(mac)
                || found.link.ethertype != H::ETHERTYPE
                || !found.ip.is_ordinary(is_verified, routing)
            {
                break;
            }
            let stated = ethernet::HEADER_LEN + found.ip.packet_len();
            if stated != frame.len() {
                if !(Headers::<H>::LEN..frame.len()).contains(&stated) {
                    break;
                }
                is_padded = true;
            }
            *destination = found.ip.destination();
            (count, bytes, longest) = (count + 1, bytes + frame.len(), longest.max(frame.len()));
        }
        (self.count, self.bytes, self.longest, self.is_padded) = (count, bytes, longest, is_padded);
    }
}

impl<I: Io> Datapath<'_, I> {
    /// Forwards the ordinary packets with header `H` at the front of `frames`, up to a burst.
    /// Returns their bytes, if there were any.
    #[inline(never)]
    pub(super) fn forward_ordinary<const N: usize, H: Version<N>>(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        from: Ingress,
    ) -> Option<usize>
    where
        IpAddr: From<[u8; N]>,
    {
        let (shared, routing) = (self.shared, &*self.shared.routing);
        let (mut run, mac) = (Run::<N>::new(), routing.interface(from.port).mac);
        H::check_groups(&mut run, frames, mac, routing);
        run.check::<H>(frames, mac, routing);
        let (count, mut hops) = (run.count, [0; BURST]);
        let (taken, destinations) = (&mut frames[..count], &run.destinations[..count]);
        if count == 0 {
            return None;
        }
        let kept =
            if run.is_padded { taken.iter_mut().map(cut_padding::<N, H>).sum() } else { run.bytes };
        H::lookup_bulk(routing, destinations, &mut hops);
        if routing.has_groups() {
            for (hop, frame) in hops.iter_mut().zip(&*taken) {
                *hop = routing.choose(*hop, || routing.flow_hash(frame.frame()));
            }
        }

        // Most bursts go to one gateway, and then need one decision.
        let cache = H::cache(&mut self.stages.adjacencies);
        let first = *cache.get(shared, hops[0], || destinations[0]);
        let is_uniform = hops[..count].iter().fold(0, |others, hop| others | (hop ^ hops[0])) == 0
            && (!routing.is_on_link(hops[0]) || destinations.iter().all(|&to| to == first.host))
            && run.longest <= first.max_frame.into();
        if is_uniform {
            if !H::apply_all(&first, taken) {
                taken.iter_mut().for_each(|frame| first.apply::<H>(frame));
            }
        } else {
            let (mut dispositions, mut go_together) = ([first.disposition; BURST], true);
            for (at, frame) in taken.iter_mut().enumerate() {
                let adjacency = cache.get(shared, hops[at], || destinations[at]);
                dispositions[at] = adjacency.disposition;
                if frame.frame().len() <= adjacency.max_frame.into() {
                    adjacency.apply::<H>(frame);
                } else if adjacency.disposition != Disposition::Local {
                    dispositions[at] = Disposition::GeneralPath;
                }
                go_together &= dispositions[at] == first.disposition;
            }
            if !go_together {
                self.send_mixed_run(frames.drain(..count), &dispositions, &hops, from);
                return Some(run.bytes);
            }
        }
        match first.disposition {
            Disposition::Port(port) => {
                self.output.transmit_first(frames, (count, kept), port, from.origin)
            }
            disposition => {
                let mut burst = Burst::new();
                burst.extend(frames.drain(..count));
                self.send_run(disposition, &mut burst, &hops, from)
            }
        }
        Some(run.bytes)
    }

    /// Sends on `frames` that have different dispositions. Those in a row that have the same one
    /// stay together.
    #[inline(never)]
    fn send_mixed_run(
        &mut self,
        frames: Drain<I::Buffer>,
        dispositions: &[Disposition; BURST],
        hops: &[HopId; BURST],
        from: Ingress,
    ) {
        let (mut run, last) = (Burst::new(), frames.len() - 1);
        for ((at, frame), &disposition) in frames.enumerate().zip(dispositions) {
            if let Disposition::Port(port) = disposition
                && self.shared.port(port).is_direct()
            {
                self.output.ports[port].push_direct(frame);
                continue;
            }
            run.push(frame);
            if at == last || dispositions[at + 1] != disposition {
                let hops = &hops[at + 1 - run.len()..];
                self.send_run(disposition, &mut run, hops, from);
            }
        }
    }

    #[inline(never)]
    fn send_run(
        &mut self,
        disposition: Disposition,
        frames: &mut Burst<I::Buffer>,
        hops: &[HopId],
        from: Ingress,
    ) {
        match disposition {
            Disposition::Port(port) => self.output.transmit_all(frames, port, from.origin),
            Disposition::Loop(slot) => {
                self.dispatch_all(Task::EnterLoop { slot, origin: from.origin }, frames)
            }
            Disposition::Local => self.deliver_all(frames, from),
            Disposition::GeneralPath => {
                for (frame, &hop) in frames.drain(..).zip(hops) {
                    self.forward(frame, self.shared.routing.hop(hop), from);
                }
            }
        }
    }
}

/// Shortens a checked frame to its IP packet, and returns its length.
fn cut_padding<const N: usize, H: Version<N>>(frame: &mut impl Buffer) -> usize {
    if let Some((headers, _)) = Headers::<H>::split(frame.frame()) {
        frame.truncate(ethernet::HEADER_LEN + headers.ip.packet_len());
    }
    frame.frame().len()
}
