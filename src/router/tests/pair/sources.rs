//! Packets whose source address does not fit the way that they came.

use super::*;

/// A second loop, and a network behind a gateway on the far router's LAN.
const MORE_ROUTES: &str = "[[loop]]\nname = 'other'\npeer = '198.18.1.77'
    [[route]]\nprefix = '198.19.7.0/24'\nloop = 'other'
    [[route]]\nprefix = '198.19.8.0/24'\nvia = '198.18.2.2'";

/// The far router's drops for `reason`, and the packets that reach its hosts, when `frame` arrives
/// on a port of one `end`.
fn outcome(
    far_keys: &str,
    (end, port): (usize, usize),
    frame: &[u8],
    reason: DropReason,
) -> (u64, usize) {
    let near_keys = if far_keys.contains("key") { KEY } else { "" };
    let keys = [peered(NEAR, near_keys), peered(FAR, &format!("{far_keys}\n{MORE_ROUTES}"))];
    let mut pair = Pair { is_loaded: false, ..Pair::of(keys, clean()) };
    pair.run(100);
    pair.ends[end].receive(0, port, frame);
    pair.run(50);
    (pair.dropped(FAR, reason), pair.to_hosts.iter().filter(|sent| sent.end == FAR).count())
}

fn to_far_host(source: &str) -> Datagram {
    Datagram::new(source, if source.contains(':') { "2001:db8:2::2" } else { "198.18.2.2" }).port(1)
}

#[test]
fn a_bare_packet_from_a_loops_prefix_is_dropped_unless_the_config_allows_it() {
    let bare = |source| Datagram { to_mac: port_mac(WAN), ..to_far_host(source) }.frame();
    let mut with_priority_tag = bare("198.18.0.2");
    with_priority_tag.splice(12..12, [0x81, 0, 0x20, 0]);
    let arrives =
        |keys: &str, frame: &[u8]| outcome(keys, (FAR, WAN), frame, DropReason::BarePacket);
    for frame in [bare("198.18.0.2"), bare("2001:db8::2"), with_priority_tag] {
        assert_eq!(arrives(KEY, &frame), (1, 0));
        assert_eq!(arrives(&format!("{KEY}\nallow_bare = true"), &frame), (0, 1));
        assert_eq!(arrives("", &frame), (0, 1));
    }
    // Nothing promises that these come by a loop.
    for source in ["198.18.1.77", "198.19.7.7", "198.19.99.9"] {
        assert_eq!(arrives(KEY, &bare(source)), (0, 1));
    }
}

#[test]
fn an_authentic_packet_from_somewhere_else_is_dropped_unless_the_config_allows_it() {
    let crosses = |keys: &str, source| {
        outcome(keys, (NEAR, LAN), &to_far_host(source).frame(), DropReason::SpoofedSource)
    };
    for source in ["198.18.2.9", "2001:db8:2::9", "2001:db8:2::1", "198.19.7.7", "198.19.8.8"] {
        assert_eq!(crosses(KEY, source), (1, 0), "{source}");
        assert_eq!(crosses(&format!("{KEY}\nallow_any_source = true"), source), (0, 1));
        assert_eq!(crosses("", source), (0, 1));
    }
    // These are the loop's own, on the way to the peer, and of no known place.
    for source in ["198.18.0.2", "198.18.1.77", "198.19.99.9"] {
        assert_eq!(crosses(KEY, source), (0, 1), "{source}");
    }
    let with_default = format!("{KEY}\n[[route]]\nprefix = '0.0.0.0/0'\nvia = '198.18.2.3'");
    assert_eq!(crosses(&with_default, "198.19.99.9"), (0, 1));
}
