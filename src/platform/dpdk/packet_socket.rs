//! A kernel interface through AF_PACKET sockets.
//!
//! DPDK's own driver for these does not ask the kernel for offload information, so TCP from a
//! host with default settings fails through it. This one asks, and `packet_reader` then does
//! the checksums and the segmentation that the sender left to the device. `packet_writer` leaves
//! both to the kernel where it can.
//!
//! On a raw-IP interface, frames gain an Ethernet header as they arrive and lose it as they leave,
//! so that the rest of the router knows only one kind.

use std::{
    ffi::c_int,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    ptr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::{Context, Result};

use super::{
    Losses, MacFilter,
    interface::{Identity, Interface},
    syscall::{Plain, os_result},
};
use crate::wire::ethernet;

/// The size of `virtio_net_hdr`, which precedes every frame in both directions.
pub(super) const OFFLOAD_HEADER_LEN: usize = 10;
/// `VIRTIO_NET_HDR_F_NEEDS_CSUM`, in its first byte.
pub(super) const NEEDS_CHECKSUM: u8 = 1;
/// What the kernel may queue for one socket while its worker is busy or asleep.
const RECEIVE_BUFFER: c_int = 4 << 20;

pub(crate) struct Socket {
    fd: OwnedFd,
    interface: Identity,
    missed: AtomicU64,
    unreadable: AtomicU64,
    refused: AtomicU64,
}

impl Socket {
    /// Opens `count` sockets, among which the kernel spreads the interface's flows.
    pub(super) fn open_group(
        interface: &Interface,
        count: usize,
        filter: MacFilter,
    ) -> Result<Vec<Arc<Self>>> {
        let mut group = (libc::PACKET_FANOUT_FLAG_UNIQUEID as c_int) << 16;
        let open = |_| {
            let socket = Self::open(interface, filter)?;
            if count > 1 {
                // The fanout mode is zero, which spreads by flow hash. The kernel gives the first
                // socket an unused group number, and the others join that.
                socket.set(libc::SOL_PACKET, libc::PACKET_FANOUT, group)?;
                group = socket.get::<c_int>(libc::PACKET_FANOUT)? & 0xffff;
            }
            Ok(Arc::new(socket))
        };
        (0..count).map(open).collect()
    }

    fn open(interface: &Interface, filter: MacFilter) -> Result<Self> {
        // With protocol zero the socket receives nothing until it is bound to its one interface.
        let flags = libc::SOCK_RAW | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
        // SAFETY: takes no pointers.
        let fd = os_result(unsafe { libc::socket(libc::AF_PACKET, flags, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let owned = unsafe { OwnedFd::from_raw_fd(fd) };
        let socket = Self {
            fd: owned,
            interface: interface.identity,
            missed: 0.into(),
            unreadable: 0.into(),
            refused: 0.into(),
        };

        socket.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        (socket.set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER))
            .or_else(|_| socket.set(libc::SOL_SOCKET, libc::SO_RCVBUF, RECEIVE_BUFFER))?;
        let mode = match filter {
            MacFilter::Promiscuous => libc::PACKET_MR_PROMISC,
            MacFilter::OwnAndMulticast => libc::PACKET_MR_ALLMULTI,
        };
        let membership = libc::packet_mreq {
            mr_ifindex: interface.identity.index,
            mr_type: mode as u16,
            ..Plain::zeroed()
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, membership)?;

        let address = socket.address(libc::ETH_P_ALL as u16);
        // SAFETY: the pointer and the length describe `address`.
        let status =
            unsafe { libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as u32) };
        os_result(status).context("cannot bind to the interface")?;
        Ok(socket)
    }

    pub(super) fn address(&self, ethertype: u16) -> libc::sockaddr_ll {
        libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ethertype.to_be(),
            sll_ifindex: self.interface.index,
            ..Plain::zeroed()
        }
    }

    /// The bytes at the front of each frame that do not cross the link.
    #[inline]
    pub(super) fn made_up_len(&self) -> usize {
        if self.interface.is_raw_ip() { ethernet::HEADER_LEN } else { 0 }
    }

    fn set<T: Plain>(&self, level: c_int, option: c_int, value: T) -> io::Result<()> {
        let (pointer, len) = ((&raw const value).cast(), size_of::<T>() as u32);
        // SAFETY: the pointer and the length describe `value`.
        os_result(unsafe { libc::setsockopt(self.fd.as_raw_fd(), level, option, pointer, len) })
            .map(drop)
    }

    fn get<T: Plain>(&self, option: c_int) -> io::Result<T> {
        let (mut value, mut len) = (T::zeroed(), size_of::<T>() as u32);
        let pointer = (&raw mut value).cast();
        // SAFETY: the pointer and the length describe `value`, for which any bytes are valid.
        os_result(unsafe {
            libc::getsockopt(self.fd.as_raw_fd(), libc::SOL_PACKET, option, pointer, &mut len)
        })?;
        Ok(value)
    }

    pub(super) fn losses(&self) -> Losses {
        // Reading resets the kernel's count.
        let new = self
            .get(libc::PACKET_STATISTICS)
            .map_or(0, |stats: libc::tpacket_stats| stats.tp_drops.into());
        Losses {
            rx: self.missed.fetch_add(new, Ordering::Relaxed) + new + self.unreadable(),
            tx: self.refused.load(Ordering::Relaxed),
        }
    }

    /// The frames that the kernel dropped because it could not describe their offloads.
    pub(super) fn unreadable(&self) -> u64 {
        self.unreadable.load(Ordering::Relaxed)
    }

    /// The memory that frames take which were sent here and have not left the machine yet.
    pub(super) fn backlog(&self) -> u64 {
        let mut bytes: c_int = 0;
        // SAFETY: this request, which sockets call SIOCOUTQ, writes one integer.
        unsafe { libc::ioctl(self.fd.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
        bytes.try_into().unwrap_or(0)
    }

    /// Fills `messages` from the front, and returns how many it filled.
    ///
    /// # Safety
    ///
    /// Each message must point at memory with the stated lengths, where any bytes are valid.
    pub(super) unsafe fn receive(&self, messages: &mut [libc::mmsghdr]) -> usize {
        let (fd, count) = (self.fd.as_raw_fd(), messages.len() as u32);
        // SAFETY: by this function's contract.
        match os_result(unsafe {
            libc::recvmmsg(fd, messages.as_mut_ptr(), count, 0, ptr::null_mut())
        }) {
            Ok(received) => received as usize,
            Err(error) => {
                let is_dropped = error.raw_os_error() == Some(libc::EINVAL);
                self.unreadable.fetch_add(is_dropped.into(), Ordering::Relaxed);
                0
            }
        }
    }

    /// Returns how many of `messages` the kernel has taken, or `None` if it will never take the first.
    ///
    /// # Safety
    ///
    /// Each message must point at memory with the stated lengths.
    pub(super) unsafe fn send(&self, messages: &mut [libc::mmsghdr]) -> Option<usize> {
        let (fd, count) = (self.fd.as_raw_fd(), messages.len() as u32);
        let mut send = || {
            // SAFETY: by this function's contract.
            let sent = unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) };
            os_result(sent).map_err(|error| error.raw_os_error())
        };
        let mut sent = send();
        // An error in the middle of a `recvmmsg` is kept for the next call, which may be this one.
        if sent == Err(Some(libc::EINVAL)) {
            sent = send();
            self.unreadable
                .fetch_add(u64::from(sent != Err(Some(libc::EINVAL))), Ordering::Relaxed);
        }
        match sent {
            Ok(sent @ 1..) => Some(sent as usize),
            Err(Some(libc::EAGAIN | libc::EINTR | libc::ENETDOWN)) => Some(0),
            _ => None,
        }
    }

    /// Counts so many `frames` as refused, and returns their number.
    pub(super) fn count_refused(&self, frames: usize) -> usize {
        self.refused.fetch_add(frames as u64, Ordering::Relaxed);
        frames
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use lotka_lab::Namespace;

    use super::*;
    use crate::{
        platform::dpdk::tap,
        testing::{Datagram, skip_without_root},
    };

    /// Runs `test` on a socket that has been sent so many `sound` frames, and then one whose offload
    /// the kernel cannot describe. Linux 6.1 refuses UDP segmentation in the way that every release
    /// refuses UDP fragmentation.
    fn after_unreadable_frame(sound: usize, test: impl FnOnce(&Socket) + Send) -> Result<()> {
        const UDP_FRAGMENTATION: u8 = 3;
        if !lotka_lab::has_privileges() {
            return skip_without_root();
        }
        Namespace::silent()?.within(|| {
            let sender = tap::attach("t0", libc::IFF_VNET_HDR)?;
            Interface::look_up("t0")?.context("no tap")?.bring_up(1500)?;
            let socket = Socket::open(&Interface::find("t0", 1500)?, MacFilter::Promiscuous)?;
            for _ in 0..sound {
                rustix::io::write(&sender, &with_offloads([0; OFFLOAD_HEADER_LEN], 100))?;
            }
            let mut offloads = [NEEDS_CHECKSUM, UDP_FRAGMENTATION, 0, 0, 0, 0, 0, 0, 0, 0];
            offloads[2..].copy_from_slice([42, 1000, 34, 6].map(u16::to_ne_bytes).as_flattened());
            rustix::io::write(&sender, &with_offloads(offloads, 3000))?;
            test(&socket);
            Ok(())
        })
    }

    fn with_offloads(offloads: [u8; OFFLOAD_HEADER_LEN], len: usize) -> Vec<u8> {
        let frame = Datagram { len, ..Datagram::new("198.18.0.2", "198.18.1.2") }.frame();
        [&offloads[..], &frame].concat()
    }

    /// Gives `call` two messages that both point at `bytes`.
    fn with_messages<R>(bytes: &mut [u8], call: impl FnOnce(&mut [libc::mmsghdr]) -> R) -> R {
        let mut part = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let mut message = libc::mmsghdr::zeroed();
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (&raw mut part, 1);
        call(&mut [message; 2])
    }

    fn receive(socket: &Socket) -> usize {
        // SAFETY: the messages point at the array.
        with_messages(&mut [0; 4000], |messages| unsafe { socket.receive(messages) })
    }

    #[test]
    fn a_frame_whose_offload_the_kernel_cannot_describe_is_counted() -> Result<()> {
        after_unreadable_frame(0, |socket| {
            let received = [receive(socket), receive(socket)];
            assert_eq!((received, socket.unreadable(), socket.losses().rx), ([0, 0], 1, 1));
        })
    }

    #[test]
    fn such_a_frame_within_a_burst_costs_none_that_is_sent_next() -> Result<()> {
        after_unreadable_frame(1, |socket| {
            assert_eq!(receive(socket), 1);
            let mut frame = with_offloads([0; OFFLOAD_HEADER_LEN], 100);
            // SAFETY: the messages point at `frame`.
            let sent = with_messages(&mut frame, |messages| unsafe { socket.send(messages) });
            assert_eq!((sent, socket.unreadable()), (Some(2), 1));
        })
    }
}
