//! Writes what the loops have to tell into the log.

use crate::{
    platform::dpdk::Mbuf,
    router::{LoopEvent, Planner},
    wire::lgcc::Version,
};

/// The most lines at one tick of the supervisor, which has other things to look after.
const EVENTS_PER_TICK: usize = 64;

pub(super) fn poll(planner: &Planner<Mbuf>) {
    for (name, event) in std::iter::from_fn(|| planner.next_loop_event()).take(EVENTS_PER_TICK) {
        match event {
            LoopEvent::Protocol { version: Version::Two, has_key: true } => {
                log::info!("loop" = name; "the loop runs on protocol 2, and is encrypted")
            }
            LoopEvent::Protocol { version: Version::Two, has_key: false } => {
                log::info!("loop" = name; "the loop runs on protocol 2, and is not encrypted: it has no key")
            }
            LoopEvent::Protocol { version: Version::One, .. } => log::warn!(
                "loop" = name;
                "the loop runs on protocol 1, and is not encrypted; encryption needs a key and \
                 protocol 2 at both ends, and `protocol = 2` refuses an older peer"
            ),
            LoopEvent::Refused => log::warn!(
                "loop" = name;
                "the loop is down: the peer does not speak the version that `protocol` asks for"
            ),
            LoopEvent::Mtu(mtu) => {
                log::info!("loop" = name, mtu; "the path's MTU has changed, and the loop's follows")
            }
            LoopEvent::PeerExpired => log::warn!(
                "loop" = name;
                "the peer has gone silent, so its session and learned address are forgotten"
            ),
        }
    }
}
