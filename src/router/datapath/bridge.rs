//! A bridge of two ports: what arrives on one leaves by the other as it is. Nothing is learned or
//! looked up, so only the frames' lengths are read.
//!
//! If just one of the two is a raw-IP link, the bridge makes that look like one Ethernet host.

use std::sync::atomic::Ordering;

use super::Datapath;
use crate::{
    base::{
        io::{Buffer, Io},
        stats::DropReason,
    },
    dataplane::pipeline::Origin,
    wire::{
        View,
        ethernet::{self, HEADER_LEN, Mac, TAG_LEN},
        ip::Packet,
        ndp,
    },
};

impl<I: Io> Datapath<'_, I> {
    /// Sends all `frames`, which arrived on the port `from`, on the port `to`. Returns their bytes.
    #[inline(never)]
    pub(super) fn bridge(&mut self, frames: &mut Vec<I::Buffer>, from: u16, to: u16) -> usize {
        let [near, far] = [from, to].map(|port| self.shared.routing.interface(port));
        let lengths = HEADER_LEN..=HEADER_LEN + 2 * TAG_LEN + usize::from(far.mtu);
        let (mut received, mut all_fit) = (0, true);
        for len in frames.iter().map(|frame| frame.frame().len()) {
            (received, all_fit) = (received + len, all_fit & lengths.contains(&len));
        }
        if !all_fit {
            for frame in frames.extract_if(.., |frame| !lengths.contains(&frame.frame().len())) {
                let is_runt = frame.frame().len() < HEADER_LEN;
                let reason = if is_runt { DropReason::Malformed } else { DropReason::TooBig };
                self.output.discard(frame, from, reason);
            }
        }
        match (near.is_raw_ip, far.is_raw_ip) {
            (false, true) => self.keep_only_ip(frames, from),
            (true, false) => self.address_to_host(frames, to),
            _ => {}
        }
        let kept = match all_fit && near.is_raw_ip == far.is_raw_ip {
            true => received,
            false => frames.iter().map(|frame| frame.frame().len()).sum(),
        };
        self.output.transmit_first(frames, (frames.len(), kept), to, Origin::NO_LOOP);
        received
    }

    /// Takes out of `frames` what a raw-IP link cannot carry, and answers ARP and NDP for its far
    /// end. Notes which host on the link of `port` sent them.
    fn keep_only_ip(&mut self, frames: &mut Vec<I::Buffer>, port: u16) {
        if let Some((link, _)) =
            frames.last().and_then(|last| ethernet::Header::split(last.frame()))
            && link.source.is_individual()
        {
            let host = &self.shared.bridged_hosts[usize::from(port)];
            host.store(link.source.to_bits(), Ordering::Relaxed);
        }
        let is_untagged = |frame: &[u8]| ethernet::header_len(frame) == HEADER_LEN;
        let can_pass = |frame: &[u8]| {
            is_untagged(frame) && Packet::of_frame(frame).is_some_and(|ip| !ndp::is_ndp(&ip))
        };
        for frame in frames.extract_if(.., |frame| !can_pass(frame.frame())) {
            match ethernet::ethertype(frame.frame()) {
                ethernet::ARP | ethernet::IPV6 if is_untagged(frame.frame()) => {
                    self.answer_for_raw_ip_peer(frame, port);
                }
                _ => self.output.discard(frame, port, DropReason::UnknownEthertype),
            }
        }
        // Ethernet's padding is no part of the packet.
        for frame in frames {
            let len = Packet::of_frame(frame.frame()).map_or(0, |packet| packet.total_len());
            frame.truncate(HEADER_LEN + len);
        }
    }

    /// Addresses `frames` from a raw-IP link to the host on the link of `port`, once it has spoken.
    fn address_to_host(&self, frames: &mut [I::Buffer], port: u16) {
        let host = self.shared.bridged_hosts[usize::from(port)].load(Ordering::Relaxed);
        let Some(host) = Mac::from_bits(host) else { return };
        for frame in frames {
            if let Some((link, _)) = ethernet::Header::split_mut(frame.frame_mut()) {
                link.destination = host;
            }
        }
    }
}
