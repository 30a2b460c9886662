//! Finding the loop that a message belongs to.

use std::net::IpAddr;

use crate::config;

/// UDP port, identifier, and the peer's address unless the peer dials in.
type Identity = (u16, u16, Option<IpAddr>);

pub(super) struct LoopIndex(Vec<(Identity, u16)>);

impl LoopIndex {
    pub fn new(slots: &[Option<config::Loop>]) -> Self {
        let identity =
            |looped: &config::Loop| (looped.tunnel.udp_port, looped.tunnel.id, looped.peer);
        let entry = |(looped, slot): (&Option<_>, u16)| Some((identity(looped.as_ref()?), slot));
        let mut sorted: Vec<_> = slots.iter().zip(0..).filter_map(entry).collect();
        sorted.sort_unstable();
        Self(sorted)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn listens_on(&self, udp_port: u16) -> bool {
        self.0.binary_search_by_key(&udp_port, |&((port, ..), _)| port).is_ok()
    }

    #[inline]
    pub fn find(&self, source: IpAddr, udp_port: u16, id: u16) -> Option<u16> {
        let place = |peer| {
            self.0.binary_search_by_key(&(udp_port, id, peer), |&(identity, _)| identity).ok()
        };
        place(Some(source)).or_else(|| place(None)).map(|place| self.0[place].1)
    }
}
