//! Whether an ACK tells a sender nothing that the next one does not (RFC 3449, section 5.2.1).

use super::{
    ahead, ethernet,
    flow::Flow,
    ip::Ecn,
    tcp::{ACK, Segment},
};

/// The longest frame that can be a plain ACK: two VLAN tags, PPPoE, IPv6 and timestamps.
pub(crate) const MAX_PLAIN_ACK: u32 = 14 + 8 + 8 + 40 + 32;
/// A window that differs from the next by less than one part in this many is not news. Receivers
/// and steering both vary theirs a little all the time.
const WINDOW_TOLERANCE: u16 = 16;

/// An ACK without data, CE, any other flag, or any option but timestamps.
fn plain_ack(frame: &[u8]) -> Option<(Segment, Flow)> {
    Segment::of_frame(frame, |flow| *flow).filter(|(segment, flow)| {
        // The low bits beside the data offset hold AccECN's flag, and those that are yet to be used.
        let words = if segment.options.timestamps.is_some() { 8 } else { 5 };
        (segment.header.flags, segment.header.data_offset, segment.data_len) == (ACK, words << 4, 0)
            && !segment.options.has_others
            && Ecn::of(flow.traffic_class) != Ecn::Ce
    })
}

/// Whether the frame `older` may be dropped because `newer` follows it. A duplicate ACK is never a
/// reason, so a run of them is kept until an ACK for new data has made its last one obsolete.
pub(crate) fn is_redundant(older: &[u8], newer: &[u8]) -> bool {
    let (Some((old, old_flow)), Some((new, new_flow))) = (plain_ack(older), plain_ack(newer))
    else {
        return false;
    };
    let link_layer = ..ethernet::header_len(older);
    let [old_window, new_window] = [old, new].map(|ack| ack.header.window.get());
    let is_clock_in_order = match (old.options.timestamps, new.options.timestamps) {
        (Some(old), Some(new)) => ahead(new.value, old.value).is_some(),
        (old, new) => old.is_none() && new.is_none(),
    };
    old_flow == new_flow
        && older.get(link_layer) == newer.get(link_layer)
        && old.header.sequence == new.header.sequence
        && ahead(old.header.acknowledgment.get(), new.header.acknowledgment.get()).is_none()
        && old_window > 0
        && old_window.abs_diff(new_window) <= old_window / WINDOW_TOLERANCE
        && is_clock_in_order
}
