//! Receiving from an AF_PACKET socket: frames as they would have been on a wire, with finished
//! checksums, at their real size, and with their VLAN tags.

use std::{collections::VecDeque, os::fd::BorrowedFd, sync::Arc};

use arrayvec::ArrayVec;

use super::{
    Mbuf, Pool,
    packet_socket::{NEEDS_CHECKSUM, OFFLOAD_HEADER_LEN, Socket},
    syscall::Plain,
};
use crate::{
    base::io::{BURST, Buffer},
    wire::{
        View,
        ethernet::{self, ADDRESSES_LEN, Mac, TAG_LEN},
        offload::{Segments, finish_checksum},
    },
};

/// The kernel's largest frame, unless BIG TCP is on.
const MAX_FRAME: usize = 65_536 + 32;
/// The offsets of `gso_size`, `csum_start` and `csum_offset` in `virtio_net_hdr`.
const SEGMENT_SIZE_AT: usize = 4;
const CHECKSUM_START_AT: usize = 6;
const CHECKSUM_OFFSET_AT: usize = 8;
/// Preparing a message for the kernel costs about as much as a small frame, whether it is filled or
/// not. So a call has twice as many as the last one filled, and these.
const SPARE_MESSAGES: usize = 8;

/// Ancillary data, as in cmsg(3), with room for `tpacket_auxdata`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

// SAFETY: both members hold only integers.
unsafe impl Plain for Auxiliary {}

/// What the kernel tells about one frame.
struct FrameInfo {
    /// `virtio_net_hdr`, in the machine's byte order.
    offloads: [u8; OFFLOAD_HEADER_LEN],
    address: libc::sockaddr_ll,
    auxiliary: Auxiliary,
    len: usize,
    /// Where a frame that is larger than a buffer continues. Its first part stays unused
    /// until the buffer's bytes are copied there to make the frame whole.
    overflow: Box<[u8]>,
}

impl FrameInfo {
    fn word(&self, at: usize) -> usize {
        u16::from_ne_bytes([self.offloads[at], self.offloads[at + 1]]).into()
    }

    fn segment_size(&self) -> usize {
        self.word(SEGMENT_SIZE_AT)
    }

    /// If the sender left its checksum to the device: where the summed bytes start, and the
    /// offset of the checksum from there.
    fn unfinished_checksum(&self) -> Option<(usize, usize)> {
        (self.offloads[0] & NEEDS_CHECKSUM != 0)
            .then(|| (self.word(CHECKSUM_START_AT), self.word(CHECKSUM_OFFSET_AT)))
    }

    /// Makes the packet that a raw-IP link has put into `buffer` a frame for the port with this `mac`.
    fn add_link_header(&mut self, buffer: &mut Mbuf, mac: Mac) {
        let ethertype = u16::from_be(self.address.sll_protocol);
        // A buffer always has room for it.
        _ = ethernet::Header::new(mac, Mac::RAW_IP_PEER, ethertype).emit(buffer.frame_mut());
        let checksum_start = (self.word(CHECKSUM_START_AT) + ethernet::HEADER_LEN) as u16;
        self.offloads[CHECKSUM_START_AT..][..2].copy_from_slice(&checksum_start.to_ne_bytes());
        self.len = (self.len + ethernet::HEADER_LEN).min(MAX_FRAME);
    }

    /// The socket also sees what this machine's own stack sends.
    fn is_outgoing(&self) -> bool {
        self.address.sll_pkttype == libc::PACKET_OUTGOING
    }

    /// Puts back the tag that the kernel took off, so that a VLAN's frames do not pass for untagged.
    fn restore_tag(&self, mut frame: Mbuf) -> Mbuf {
        let libc::tpacket_auxdata { tp_status, tp_vlan_tpid, tp_vlan_tci, .. } =
            self.auxiliary.data;
        if tp_status & libc::TP_STATUS_VLAN_VALID != 0
            && frame.prepend(TAG_LEN)
            && let Some(start) = frame.frame_mut().first_chunk_mut::<{ ADDRESSES_LEN + TAG_LEN }>()
        {
            start.rotate_left(TAG_LEN);
            start[ADDRESSES_LEN..].copy_from_slice(
                &(u32::from(tp_vlan_tpid) << 16 | u32::from(tp_vlan_tci)).to_be_bytes(),
            );
        }
        frame
    }
}

/// A part of an oversized frame that the kernel has left for the device to cut up.
enum Segment {
    Ready(Mbuf),
    /// The pool is empty for now, so the segment must wait for a later call.
    NoBuffer,
}

pub(crate) struct Reader {
    socket: Arc<Socket>,
    pool: Pool,
    /// The port's MAC, to which a raw-IP link's packets are addressed.
    mac: Mac,
    /// Buffers for the kernel to fill. The first `filled - next` hold frames.
    buffers: VecDeque<Mbuf>,
    infos: Vec<FrameInfo>,
    /// How many frames the latest system call received, and the index of the next to hand out.
    filled: usize,
    next: usize,
    /// How many segments of the next frame have been handed out.
    segment: usize,
}

impl Reader {
    pub(super) fn new(socket: Arc<Socket>, pool: Pool, mac: Mac) -> Self {
        let info = |_| FrameInfo {
            offloads: [0; OFFLOAD_HEADER_LEN],
            address: Plain::zeroed(),
            auxiliary: Plain::zeroed(),
            len: 0,
            overflow: vec![0; MAX_FRAME].into(),
        };
        let (buffers, infos) = (VecDeque::with_capacity(BURST), (0..BURST).map(info).collect());
        Self { socket, pool, mac, buffers, infos, filled: 0, next: 0, segment: 0 }
    }

    /// `None` while it has frames that wait for buffers, since nothing announces those.
    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        (self.next == self.filled).then(|| self.socket.descriptor())
    }

    /// Appends frames to `frames` until it holds a burst.
    pub(super) fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        if self.next == self.filled {
            self.fill();
        }
        while self.next < self.filled && frames.len() < BURST {
            match self.next_segment() {
                Some(Segment::Ready(segment)) => frames.push(segment),
                Some(Segment::NoBuffer) => return,
                None => frames.extend(self.next_frame()),
            }
        }
    }

    fn fill(&mut self) {
        let (pool, room) = (self.pool, self.pool.room());
        let made_up_len = self.socket.made_up_len();
        let missing = BURST - self.buffers.len();
        self.buffers.extend(std::iter::from_fn(|| pool.allocate(room)).take(missing));

        let part = |bytes: &mut [u8]| libc::iovec {
            iov_base: bytes.as_mut_ptr().cast(),
            iov_len: bytes.len(),
        };
        let (mut parts, mut messages) = (ArrayVec::<_, BURST>::new(), ArrayVec::<_, BURST>::new());
        let count = self.buffers.len().min(2 * self.filled + SPARE_MESSAGES);
        parts.extend((0..count).map(|_| [libc::iovec::zeroed(); 3]));
        messages.extend((0..count).map(|_| libc::mmsghdr::zeroed()));
        let places = self.buffers.iter_mut().zip(&mut self.infos).zip(&mut parts);
        for (((buffer, info), parts), message) in places.zip(&mut messages) {
            *parts = [
                part(&mut info.offloads),
                part(&mut buffer.frame_mut()[made_up_len..]),
                part(&mut info.overflow[room..]),
            ];
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (parts.as_mut_ptr(), parts.len());
            header.msg_name = (&raw mut info.address).cast();
            header.msg_namelen = size_of::<libc::sockaddr_ll>() as u32;
            header.msg_control = (&raw mut info.auxiliary).cast();
            header.msg_controllen = size_of::<Auxiliary>();
        }
        // SAFETY: these messages point at memory that `self` owns, with its lengths, and any bytes
        // are valid there.
        let received = unsafe { self.socket.receive(&mut messages) };

        (self.next, self.filled) = (0, received);
        let places = self.buffers.iter_mut().zip(&mut self.infos);
        for ((buffer, info), message) in places.zip(&messages[..received]) {
            info.len = (message.msg_len as usize).saturating_sub(OFFLOAD_HEADER_LEN).min(MAX_FRAME);
            if made_up_len > 0 {
                info.add_link_header(buffer, self.mac);
            }
        }
    }

    /// The next segment of the next frame, or `None` unless that frame must be cut into segments.
    fn next_segment(&mut self) -> Option<Segment> {
        let info = &mut self.infos[self.next];
        if info.segment_size() == 0 || info.is_outgoing() {
            return None;
        }
        if self.segment == 0 {
            let first_part = self.buffers.front()?.frame();
            info.overflow[..first_part.len()].copy_from_slice(first_part);
        }
        let (transport_start, _) = info.unfinished_checksum().unzip();
        let segments =
            Segments::new(&info.overflow[..info.len], info.segment_size(), transport_start)
                .filter(|segments| segments.frame_len(0) <= self.pool.room())?;
        let Some(mut segment) = self.pool.allocate(segments.frame_len(self.segment)) else {
            return Some(Segment::NoBuffer);
        };
        segments.emit_frame(self.segment, segment.frame_mut()).ok()?;
        let segment = info.restore_tag(segment);

        self.segment += 1;
        if self.segment >= segments.count() {
            self.advance();
        }
        Some(Segment::Ready(segment))
    }

    /// The next frame as it is. One that is too large stays cut short, and the router counts it.
    fn next_frame(&mut self) -> Option<Mbuf> {
        let (index, mut frame) = (self.next, self.advance()?);
        let info = &self.infos[index];
        frame.truncate(info.len);
        if let Some((start, offset)) = info.unfinished_checksum() {
            finish_checksum(frame.frame_mut(), start, offset);
        }
        (!info.is_outgoing()).then(|| info.restore_tag(frame))
    }

    fn advance(&mut self) -> Option<Mbuf> {
        (self.next, self.segment) = (self.next + 1, 0);
        self.buffers.pop_front()
    }
}
