//! Keeps anyone from passing for the hosts behind a loop with a key, and its peer from passing for
//! other hosts. Both checks ask where the routes lead for a packet's source (RFC 3704).

use std::net::IpAddr;

use super::shared::{LoopPlan, Shared};
use crate::{
    dataplane::route::NextHop,
    wire::{View, ethernet, ipv4, ipv6},
};

/// The source and the destination of an untagged `frame`.
#[inline]
fn addresses(frame: &[u8]) -> Option<(IpAddr, IpAddr)> {
    let (link, packet) = ethernet::Header::split(frame)?;
    match link.ethertype.get() {
        ethernet::IPV4 => {
            ipv4::Header::split(packet).map(|(ip, _)| (ip.source().into(), ip.destination().into()))
        }
        ethernet::IPV6 => {
            ipv6::Header::split(packet).map(|(ip, _)| (ip.source().into(), ip.destination().into()))
        }
        _ => None,
    }
}

impl<B> Shared<B> {
    /// Whether `frame`, from the link of `port`, should have come out of a loop. What is for the
    /// port's own addresses passes, since the peer itself may be anywhere.
    #[inline]
    pub fn is_bare(&self, frame: &[u8], port: u16) -> bool {
        let Some((source, destination)) = addresses(frame) else { return false };
        let NextHop::Loop(slot) = self.routing.lookup(source) else { return false };
        let is_for_loop = |plan: &LoopPlan| plan.encapsulation.local == destination;
        self.loop_plan(slot).is_some_and(|plan| plan.checks.refuses_bare && !is_for_loop(plan))
            && !self.routing.interface(port).owns(destination)
            && self.routing.lookup(destination) != NextHop::LinkScope
    }

    /// Whether `frame`, which has come out of the loop in `slot`, has a source that is known to be
    /// somewhere else. A default route knows no such thing. The way back may be another loop to the
    /// same peer, or lead out of the loop's own port.
    #[inline]
    pub fn is_spoofed(&self, frame: &[u8], slot: u16, plan: &LoopPlan) -> bool {
        let Some((source, _)) = addresses(frame) else { return false };
        let is_elsewhere = match self.routing.lookup(source) {
            NextHop::Loop(other) if other == slot => false,
            NextHop::Loop(other) => {
                let address = |plan: &LoopPlan| plan.peer.map(|peer| peer.ip());
                plan.peer.is_none() || self.loop_plan(other).and_then(address) != address(plan)
            }
            NextHop::Local => true,
            hop => hop.port().is_some_and(|port| port != plan.port),
        };
        is_elsewhere && !self.routing.is_by_default(source)
    }
}
