//! Sending on an AF_PACKET socket: a burst in one system call, with runs of TCP segments joined.

use std::{ffi::c_void, ptr};

use arrayvec::ArrayVec;

use super::{
    Mbuf,
    packet_socket::{NEEDS_CHECKSUM, OFFLOAD_HEADER_LEN, Socket},
    syscall::Plain,
};
use crate::{
    base::io::{BURST, Buffer},
    wire::{View, coalesce::Joined, ethernet, tcp},
};

/// `VIRTIO_NET_HDR_GSO_TCPV4` and `VIRTIO_NET_HDR_GSO_TCPV6`.
const SEGMENT_TCP_V4: u8 = 1;
const SEGMENT_TCP_V6: u8 = 4;

/// What the kernel is given as one frame.
struct Message {
    /// `virtio_net_hdr`, in the machine's byte order.
    offloads: [u8; OFFLOAD_HEADER_LEN],
    joined: Option<Joined>,
}

impl Message {
    fn new(joined: Option<Joined>) -> Self {
        let mut offloads = [0; OFFLOAD_HEADER_LEN];
        if let Some(Joined { headers, transport_start, segment_size, is_ipv6, .. }) = &joined {
            let words = [headers.len(), *segment_size, *transport_start, tcp::CHECKSUM_OFFSET];
            offloads[0] = NEEDS_CHECKSUM;
            offloads[1] = if *is_ipv6 { SEGMENT_TCP_V6 } else { SEGMENT_TCP_V4 };
            offloads[2..]
                .copy_from_slice(words.map(|word| (word as u16).to_ne_bytes()).as_flattened());
        }
        Self { offloads, joined }
    }

    fn frames(&self) -> usize {
        self.joined.as_ref().map_or(1, |joined| joined.frames)
    }
}

fn part(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

impl Socket {
    /// Sends up to `count` from the front of `frames`, and leaves what the kernel has no room for.
    pub(super) fn transmit(&self, count: usize, frames: &mut Vec<Mbuf>) {
        let left = frames.len().saturating_sub(count);
        while frames.len() > left {
            match self.transmit_burst(&frames[..(frames.len() - left).min(BURST)]) {
                0 => return,
                done => drop(frames.drain(..done)),
            }
        }
    }

    /// Returns how many of `frames` the kernel has taken, or has refused for good.
    fn transmit_burst(&self, frames: &[Mbuf]) -> usize {
        let (made_up_len, mut rest) = (self.made_up_len(), frames);
        let mut messages = ArrayVec::<_, BURST>::new();
        while !rest.is_empty() {
            let joined = (made_up_len == 0).then(|| Joined::new(rest.iter().map(Buffer::frame)));
            let message = Message::new(joined.flatten());
            rest = &rest[message.frames()..];
            messages.push(message);
        }

        // A raw-IP interface must be told each packet's protocol.
        let addresses = [ethernet::IPV4, ethernet::IPV6].map(|kind| self.address(kind));
        let (mut parts, mut headers) =
            (ArrayVec::<_, { 2 * BURST }>::new(), ArrayVec::<_, BURST>::new());
        let mut frames = frames.iter().map(Buffer::frame).peekable();
        for message in &messages {
            let (mut header, first) = (libc::mmsghdr::zeroed(), parts.len());
            if made_up_len > 0 {
                let link = frames.peek().and_then(|frame| ethernet::Header::split(frame));
                let address = match link.map(|(link, _)| link.ethertype.get()) {
                    Some(ethernet::IPV4) => &addresses[0],
                    Some(ethernet::IPV6) => &addresses[1],
                    _ => break,
                };
                header.msg_hdr.msg_name = ptr::from_ref(address).cast::<c_void>().cast_mut();
                header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_ll>() as u32;
            }
            let joined = message.joined.as_ref().map(|joined| &joined.headers[..]);
            let skipped = joined.map_or(made_up_len, <[u8]>::len);
            parts.push(part(&message.offloads));
            parts.extend(joined.map(part));
            parts.extend(
                frames.by_ref().take(message.frames()).map(|frame| part(&frame[skipped..])),
            );
            header.msg_hdr.msg_iovlen = parts.len() - first;
            headers.push(header);
        }
        let mut next = parts.as_mut_ptr();
        for libc::mmsghdr { msg_hdr: header, .. } in &mut headers {
            (header.msg_iov, next) = (next, next.wrapping_add(header.msg_iovlen));
        }

        // SAFETY: the headers point at `parts` and `addresses`, and the parts at `messages` and at the
        // frames, all of which outlive the call.
        let sent = unsafe { self.send(&mut headers) };
        let frames_in = |messages: &[Message]| messages.iter().map(Message::frames).sum();
        // A frame that is too long, filtered, or not IP on a raw-IP link would be refused for ever.
        sent.map_or_else(
            || self.count_refused(frames_in(&messages[..1])),
            |sent| frames_in(&messages[..sent]),
        )
    }
}
