//! A frame's first step. Its VLAN tag is taken off, and it goes into the fast path if it is
//! ordinary, and otherwise through every check of its Ethernet and IP headers.

use std::net::IpAddr;

use super::{Datapath, Ingress};
use crate::{
    base::{
        io::{BURST, Buffer, Io},
        stats::DropReason,
    },
    router::task::Task,
    wire::{
        View, ethernet,
        ip::Packet,
        ipv4, ipv6, ndp,
        vlan::{self, Tags},
    },
};

/// Checks the IP header in `frame`, cuts off the link's padding, and returns the destination.
#[inline]
fn check_ip(frame: &mut impl Buffer) -> Result<IpAddr, DropReason> {
    let (link, packet) = ethernet::Header::split(frame.frame()).ok_or(DropReason::Malformed)?;
    let (len, destination) = match link.ethertype.get() {
        ethernet::IPV4 => ipv4::Header::checked(packet)
            .map(|header| (header.total_len.into(), header.destination().into())),
        ethernet::IPV6 => ipv6::Header::checked(packet)
            .map(|header| (header.total_len(), header.destination().into())),
        _ => return Err(DropReason::UnknownEthertype),
    }
    .ok_or(DropReason::Malformed)?;
    if len < packet.len() {
        frame.truncate(ethernet::HEADER_LEN + len);
    }
    Ok(destination)
}

impl<I: Io> Datapath<'_, I> {
    /// Takes all `frames`, which arrived on `port`.
    #[inline(never)]
    pub fn receive(&mut self, port: usize, frames: &mut Vec<I::Buffer>) {
        let (plan, count) = (&self.shared.ports[port], frames.len());
        let bytes = match plan.twin_of {
            Some(original) => self.send_from_twin(frames, port as u16, original),
            None if plan.is_inspected => self.inspect(frames, port as u16),
            None => self.pass_on(frames, port as u16),
        };
        let counters = &mut self.output.ports[port as u16].counters;
        counters.rx_packets += count as u64;
        counters.rx_bytes += bytes as u64;
    }

    /// Takes all `frames`, which came from the link of `port`, to their subscribers' queues or
    /// further. Returns their bytes.
    #[inline]
    pub(super) fn pass_on(&mut self, frames: &mut Vec<I::Buffer>, port: u16) -> usize {
        match self.shared.port(port).lookup {
            Some(lookup) => self.shape(frames, port, lookup),
            None => self.bridge_or_route(frames, port),
        }
    }

    #[inline]
    pub(super) fn bridge_or_route(&mut self, frames: &mut Vec<I::Buffer>, port: u16) -> usize {
        match self.shared.port(port).bridged_to {
            Some(other) => self.bridge(frames, port, other),
            None if self.shared.port(port).refuses_bare => {
                self.discard_bare(frames, port) + self.route_all(frames, Ingress::link(port))
            }
            None => self.route_all(frames, Ingress::link(port)),
        }
    }

    /// Drops those of `frames` that should have come out of a loop. Returns their bytes.
    #[inline(never)]
    fn discard_bare(&mut self, frames: &mut Vec<I::Buffer>, port: u16) -> usize {
        let (shared, mut bytes) = (self.shared, 0);
        for frame in frames.extract_if(.., |frame| shared.is_bare(frame.frame(), port)) {
            bytes += frame.frame().len();
            self.output.discard(frame, port, DropReason::BarePacket);
        }
        bytes
    }

    /// Sends all `frames` on their way, and returns their bytes.
    #[inline]
    pub(super) fn route_all(&mut self, frames: &mut Vec<I::Buffer>, from: Ingress) -> usize {
        let mut bytes = 0;
        while let Some(first) = frames.first() {
            self.stages.adjacencies.refresh(&self.shared.routing);
            let first_len = first.frame().len();
            let taken = match ethernet::Header::split(first.frame())
                .map(|(link, _)| link.ethertype.get())
            {
                #[cfg(test)]
                Some(ethernet::IPV4 | ethernet::IPV6) if !self.stages.has_fast_path => None,
                Some(ethernet::IPV4) => self.forward_ordinary::<4, ipv4::Header>(frames, from),
                Some(ethernet::IPV6) => self.forward_ordinary::<16, ipv6::Header>(frames, from),
                Some(ethernet::VLAN | ethernet::SERVICE_VLAN) => self.untag(frames, from.port),
                _ => None,
            };
            bytes += taken.unwrap_or_else(|| {
                self.receive_one(frames.remove(0), from);
                first_len
            });
        }
        bytes
    }

    /// Takes the frames at the front of `frames` that have the same VLAN tags as the first, and
    /// receives them on that VLAN's port. Returns their bytes, or `None` if it took none because
    /// the tag is cut short or `trunk` carries no VLAN.
    #[inline(never)]
    fn untag(&mut self, frames: &mut Vec<I::Buffer>, trunk: u16) -> Option<usize> {
        let vlans = &self.shared.port(trunk).vlans;
        let first @ (tags, tag_len) = Tags::of_frame(frames.first()?.frame());
        let vlan = vlans.binary_search_by_key(&tags, |&(tags, _)| tags).ok().map(|at| vlans[at].1);
        let is_unknown = vlan.is_none() && tags != Tags::NONE;
        if tag_len == 0 || is_unknown && vlans.is_empty() {
            return None;
        }
        let same_tags = |frame: &&I::Buffer| Tags::of_frame(frame.frame()) == first;
        let count = frames.iter().take(BURST).take_while(same_tags).count();
        let bytes = frames[..count].iter().map(|frame| frame.frame().len()).sum();
        if is_unknown {
            let discard = |frame| self.output.discard(frame, trunk, DropReason::UnknownVlan);
            frames.drain(..count).for_each(discard);
            return Some(bytes);
        }
        for frame in &mut frames[..count] {
            vlan::remove_tags(frame.frame_mut(), tag_len);
            frame.strip(tag_len);
        }
        // With only a priority in its tag, a frame is the trunk's own. It stays in `frames`, and
        // the caller counts the rest of its bytes when it comes to it again.
        let Some(vlan) = vlan else {
            let refuses_bare = self.shared.port(trunk).refuses_bare;
            return Some(
                count * tag_len + if refuses_bare { self.discard_bare(frames, trunk) } else { 0 },
            );
        };
        // A frame counts as received on both ports. So that the sums hold, the trunk consumes it.
        self.output.ports.consumed += count as u64;
        self.with_scratch(|datapath, untagged| {
            untagged.extend(frames.drain(..count));
            datapath.receive(vlan.into(), untagged);
        });
        Some(bytes)
    }

    /// The start of the general path.
    #[inline(never)]
    fn receive_one(&mut self, mut frame: I::Buffer, from: Ingress) {
        let (routing, port) = (&self.shared.routing, from.port);
        let Some((&link, _)) = ethernet::Header::split(frame.frame()) else {
            return self.output.discard(frame, port, DropReason::Malformed);
        };
        let is_unicast = link.destination == routing.interface(port).mac;
        if !is_unicast && !link.destination.is_group() {
            return self.output.discard(frame, port, DropReason::OtherMac);
        }
        let is_ndp = |frame: &I::Buffer| {
            Packet::of_frame(frame.frame()).is_some_and(|packet| ndp::is_ndp(&packet))
        };
        match check_ip(&mut frame) {
            Ok(destination) if is_unicast => {
                let hop = routing.route(destination, frame.frame());
                self.forward(frame, hop, from);
            }
            Ok(IpAddr::V6(_)) if is_ndp(&frame) => self.dispatch(Task::Discover { port }, frame),
            // A link-layer multicast is never forwarded (RFC 1812, section 5.3.4).
            Ok(_) => self.deliver_multicast(frame, port),
            Err(_) if link.ethertype == ethernet::ARP => {
                self.dispatch(Task::Discover { port }, frame)
            }
            Err(reason) => self.output.discard(frame, port, reason),
        }
    }
}
