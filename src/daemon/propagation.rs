//! Link state propagation: while one port of a bridge has no link, the other's is taken down. So
//! the devices on both sides see the bridge as they would see a cable.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::state::Daemon;

/// How long a link may take to come back after it has been released. Until then, its being down is
/// not propagated.
const NEGOTIATION_LIMIT: Duration = Duration::from_secs(10);
/// How long a link must have been back before the other is released. A device may raise its link
/// before it listens, and a DHCP client whose first request is lost waits 4 s (RFC 2131, 4.1).
const UP_DELAY: Duration = Duration::from_millis(500);

/// The bridges with `propagate_link`. Dropping this gives back the links that it holds down.
pub(super) struct Propagation {
    daemon: Arc<Daemon>,
    pairs: Vec<Pair>,
}

/// The two ports of a bridge.
struct Pair {
    /// The port that was last taken down, or else either.
    follower: usize,
    leader: usize,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Free,
    /// The follower has been taken down, and has been seen to be so or not yet.
    Held {
        is_seen_down: bool,
    },
    /// The follower is still held, but the leader has had a link since then.
    Recovering(Instant),
    Released(Instant),
}

#[derive(Debug, PartialEq)]
struct Switch {
    port: usize,
    is_up: bool,
}

impl Pair {
    /// What to do at `now`, when the ports' `links` are up or not.
    fn next_switch(&mut self, links: &[bool], now: Instant) -> Option<Switch> {
        if self.state == State::Free && !links[self.follower] {
            std::mem::swap(&mut self.follower, &mut self.leader);
        }
        let hold = (State::Held { is_seen_down: false }, Some(false));
        let is_up;
        (self.state, is_up) = match (self.state, links[self.leader], links[self.follower]) {
            (State::Held { .. }, true, _) => (State::Recovering(now), None),
            (State::Recovering(since), true, _) if now - since >= UP_DELAY => {
                (State::Released(now), Some(true))
            }
            (State::Held { .. }, false, false) => (State::Held { is_seen_down: true }, None),
            // It has come up by itself, as an interface does that is plugged in again.
            (State::Held { is_seen_down: true }, false, true) => hold,
            (State::Free, false, true) | (State::Recovering(_) | State::Released(_), false, _) => {
                hold
            }
            (State::Released(since), true, is_up) if is_up || now - since > NEGOTIATION_LIMIT => {
                (State::Free, None)
            }
            (state, ..) => (state, None),
        };
        is_up.map(|is_up| Switch { port: self.follower, is_up })
    }
}

impl Propagation {
    pub fn new(daemon: &Arc<Daemon>) -> Self {
        let pairs = daemon.ports.iter().enumerate().filter_map(|(follower, port)| {
            let leader = port.bridge.filter(|bridge| bridge.propagates_link)?.other.into();
            (follower < leader).then_some(Pair { follower, leader, state: State::Free })
        });
        Self { daemon: Arc::clone(daemon), pairs: pairs.collect() }
    }

    pub fn poll(&mut self) {
        let links = if self.pairs.is_empty() { Vec::new() } else { self.daemon.links() };
        let switches =
            self.pairs.iter_mut().filter_map(|pair| pair.next_switch(&links, Instant::now()));
        switches.for_each(|switch| switch.apply(&self.daemon));
    }
}

impl Drop for Propagation {
    fn drop(&mut self) {
        let is_held =
            |pair: &&Pair| matches!(pair.state, State::Held { .. } | State::Recovering(_));
        for pair in self.pairs.iter().filter(is_held) {
            Switch { port: pair.follower, is_up: true }.apply(&self.daemon);
        }
    }
}

impl Switch {
    fn apply(self, daemon: &Daemon) {
        let name = daemon.ports[self.port].name.as_str();
        match daemon.devices()[self.port].as_mut().map(|device| device.set_link(self.is_up)) {
            Some(Err(error)) => log::warn!(port = name; "{error:#}"),
            _ if self.is_up => {}
            _ => {
                log::info!(port = name; "holding the link down while the bridge's other port has none")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_is_held_down_or_is_coming_back_is_not_propagated() {
        let (mut pair, start) =
            (Pair { follower: 0, leader: 1, state: State::Free }, Instant::now());
        let switch = |port, is_up| Some(Switch { port, is_up });
        for (second, links, expected) in [
            (0, [false, false], None),
            (0, [true, true], None),
            (1, [false, true], switch(1, false)),
            (1, [false, true], None),
            (2, [false, false], None),
            // The held one is plugged in again.
            (3, [false, true], switch(1, false)),
            // A link that is back for only a moment releases nothing.
            (4, [true, false], None),
            (5, [false, false], switch(1, false)),
            (5, [true, false], None),
            (5, [true, false], None),
            (6, [true, false], switch(1, true)),
            (7, [true, false], None),
            (8, [true, true], None),
            (9, [true, false], switch(0, false)),
            (9, [false, true], None),
            (10, [false, true], switch(0, true)),
            // Its cable was pulled while it was held down.
            (20, [false, true], None),
            (21, [false, true], None),
            (21, [false, true], switch(1, false)),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(pair.next_switch(&links, now), expected, "at {second} s with {links:?}");
        }
    }
}
