//! Between a port and its twin, the tap on which the kernel has the port's addresses.

use super::Datapath;
use crate::{
    base::{
        io::{Buffer, Io},
        stats::DropReason,
    },
    dataplane::{pipeline::Origin, route::Interface},
    wire::{View, ethernet, ip, ip::Packet, ndp},
};

/// Routing protocols send with this class selector, CS6, or a higher one (RFC 4594).
const NETWORK_CONTROL: u8 = 6 << 5;

fn fits(frame: &impl Buffer, interface: &Interface) -> bool {
    frame.frame().len() <= ethernet::HEADER_LEN + usize::from(interface.mtu)
}

impl<I: Io> Datapath<'_, I> {
    /// Gives the kernel a frame, by the hidden port `twin`.
    pub(super) fn send_to_twin(&mut self, frame: I::Buffer, twin: u16) {
        if fits(&frame, self.shared.routing.interface(twin)) {
            self.output.transmit(frame, twin, Origin::NO_LOOP);
        } else {
            // The tap would refuse it, and so hold up all that follows.
            self.output.discard(frame, twin, DropReason::TooBig);
        }
    }

    /// Sends on `port` what the kernel sent on its `twin`, and returns the bytes.
    #[inline(never)]
    pub(super) fn send_from_twin(
        &mut self,
        frames: &mut Vec<I::Buffer>,
        twin: u16,
        port: u16,
    ) -> usize {
        let bytes = frames.iter().map(|frame| frame.frame().len()).sum();
        let &Interface { mac, is_raw_ip, .. } = self.shared.routing.interface(port);
        for frame in frames.drain(..) {
            let refusal = match ethernet::Header::split(frame.frame()) {
                None => Some(DropReason::Malformed),
                // The kernel may have sent it before the tap had the port's MAC.
                Some((link, _)) if link.source != mac => Some(DropReason::OtherMac),
                Some(_) if !fits(&frame, self.shared.routing.interface(twin)) => {
                    Some(DropReason::TooBig)
                }
                Some(_) => None,
            };
            if let Some(reason) = refusal {
                self.output.discard(frame, twin, reason);
                continue;
            }
            let is_discovery = ethernet::ethertype(frame.frame()) == ethernet::ARP
                || Packet::of_frame(frame.frame()).is_some_and(|packet| ndp::is_ndp(&packet));
            // A routing session must outlive an overload of the link.
            let is_urgent = is_discovery
                || ip::traffic_class(ethernet::payload(frame.frame())) >= NETWORK_CONTROL;
            if is_discovery && is_raw_ip {
                self.answer_for_raw_ip_peer(frame, twin);
            } else if is_urgent {
                self.output.expedite(frame, port);
            } else {
                self.output.transmit(frame, port, Origin::NO_LOOP);
            }
        }
        bytes
    }
}
