//! Between a port and its twin, the tap on which the kernel has the port's addresses.

use super::{Pass, handoff::Task};
use crate::{
    io::{Buffer, Io},
    pipeline::Origin,
    wire::{ethernet, ip, ip::Packet, ndp},
};

/// Routing protocols send with this class selector, CS6, or a higher one (RFC 4594).
const NETWORK_CONTROL: u8 = 6 << 5;

impl<I: Io> Pass<'_, I> {
    /// Gives the kernel a frame that arrived on `port`, or returns it if the port has no twin.
    pub(super) fn offer_to_twin(&mut self, frame: I::Buffer, port: u16) -> Option<I::Buffer> {
        let Some(twin) = self.shared.port(port).twin else { return Some(frame) };
        self.transmit(frame, twin, Origin::NO_LOOP);
        None
    }

    /// Sends on `port` what the kernel sent on its twin, and returns the bytes.
    #[inline(never)]
    pub(super) fn leave_twin(&mut self, frames: &mut Vec<I::Buffer>, port: u16) -> usize {
        let bytes = frames.iter().map(|frame| frame.frame().len()).sum();
        for frame in frames.drain(..) {
            // A routing session must outlive an overload of the link.
            let is_urgent = ethernet::ethertype(frame.frame()) == ethernet::ARP
                || ip::traffic_class(ethernet::payload(frame.frame())) >= NETWORK_CONTROL
                || Packet::of_frame(frame.frame()).is_some_and(|packet| ndp::is_ndp(&packet));
            if is_urgent {
                self.dispatch(Task::Expedite { port }, frame);
            } else {
                self.transmit(frame, port, Origin::NO_LOOP);
            }
        }
        bytes
    }
}
