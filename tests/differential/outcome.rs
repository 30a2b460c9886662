//! What a router sent, without what is left to chance.

use std::fmt;

use etherparse::checksum::Sum16BitWords;

const ARP_LEN: usize = 28;
const MLD_REPORT: u8 = 143;

/// Frames with their ports, in order on each port.
#[derive(PartialEq)]
pub struct Outcome(Vec<(usize, Vec<u8>)>);

/// The EtherType, and where the packet starts.
fn network_layer(frame: &[u8]) -> ([u8; 2], usize) {
    let types = (12..).step_by(4).map(|at| ([frame[at], frame[at + 1]], at + 2));
    types.into_iter().find(|(kind, _)| ![[0x81, 0], [0x88, 0xa8]].contains(kind)).unwrap()
}

/// The protocol and the payload of `packet`, if the router is its source.
fn own_message(packet: &[u8]) -> Option<(u8, &[u8])> {
    if packet[0] >> 4 == 4 {
        let payload = &packet[usize::from(packet[0] & 0xf) * 4..];
        return matches!(packet[12..16], [198, 18, _, 1]).then_some((packet[9], payload));
    }
    let is_own = matches!(
        packet[8..24],
        [0x20, 1, 0xd, 0xb8, .., 0, 0, 0, 0 | 1] | [0xfe, 0x80, .., 0xfe, 0, 0, 1]
    );
    let (protocol, start) =
        if matches!(packet[6], 0 | 44) { (packet[40], 48) } else { (packet[6], 40) };
    is_own.then(|| (protocol, &packet[start..]))
}

/// Blanks what is free to differ in `frame`. Returns false if the frame answers nothing.
fn settle(frame: &mut Vec<u8>) -> bool {
    let (kind, start) = network_layer(frame);
    let packet = &mut frame[start..];
    match kind {
        [8, 6] => frame.truncate(start + ARP_LEN),
        [8, 0] if own_message(packet).is_some() => {
            let header = &packet[..usize::from(packet[0] & 0xf) * 4];
            assert_eq!(Sum16BitWords::new().add_slice(header).ones_complement(), 0);
            // The identification, and with it the checksum.
            [4, 5, 10, 11].into_iter().for_each(|at| packet[at] = 0);
        }
        [8, 0] => {
            // The newest time in a timestamp option.
            if let [0x47..=0x4f, ..] = *packet
                && let [68, _, pointer @ 9..=41, 0 | 1, ..] = packet[20..]
            {
                packet[15 + usize::from(pointer)..][..4].fill(0);
                packet[10..12].fill(0);
            }
        }
        _ => return !(packet[24] == 0xff && packet[6] == 0 && packet[48] == MLD_REPORT),
    }
    true
}

fn describe(frame: &[u8]) -> String {
    let (kind, start) = network_layer(frame);
    let packet = &frame[start..];
    if kind == [8, 6] {
        return if packet[7] == 1 { "ARP request" } else { "ARP reply" }.into();
    }
    let is_later_fragment = match kind {
        [8, 0] => [packet[6] & 0x1f, packet[7]] != [0; 2],
        _ => packet[6] == 44 && [packet[42], packet[43] & 0xf8] != [0; 2],
    };
    match own_message(packet) {
        Some(_) if is_later_fragment => "fragment".into(),
        Some((1 | 58, [kind, code, ..])) => format!("ICMP {kind}/{code}"),
        Some((6, _)) => "TCP reset".into(),
        _ => "the packet".into(),
    }
}

impl Outcome {
    pub fn new(mut sent: Vec<(usize, Vec<u8>)>) -> Self {
        sent.retain_mut(|(_, frame)| settle(frame));
        sent.sort_by_key(|&(port, _)| port);
        Self(sent)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// In the words of the manual's table.
impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut words: Vec<_> = self.0.iter().map(|(_, frame)| describe(frame)).collect();
        words.dedup();
        f.write_str(&if words.is_empty() { "nothing".into() } else { words.join(", ") })
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (port, frame) in &self.0 {
            write!(f, "\n    port {port}, {} bytes: ", frame.len())?;
            frame.iter().take(120).try_for_each(|byte| write!(f, "{byte:02x}"))?;
        }
        Ok(())
    }
}
