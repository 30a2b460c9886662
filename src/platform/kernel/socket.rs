//! A blocking netlink socket (RFC 3549), for routes unless another protocol is named.

use std::os::fd::OwnedFd;

use netlink_packet_core::{
    DoneBuffer, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use rustix::{
    io::{Errno, Result, retry_on_intr},
    net::{
        self, AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType,
        netlink::SocketAddrNetlink, sockopt,
    },
};

/// Twice what the kernel puts into one datagram of a dump.
const DATAGRAM_LIMIT: usize = 64 << 10;
/// The negated `MAX_ERRNO` of Linux.
const LOWEST_ERROR: i32 = -4095;

/// A message whose payload is not parsed yet, since only the header of a link's message is needed.
#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

pub(super) struct Socket {
    fd: OwnedFd,
    datagram: Vec<u8>,
}

impl Socket {
    pub fn open() -> Result<Self> {
        Self::of_protocol(None)
    }

    pub fn of_protocol(protocol: Option<Protocol>) -> Result<Self> {
        let fd = net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?;
        Ok(Self { fd, datagram: vec![0; DATAGRAM_LIMIT] })
    }

    /// A socket for the events of these `groups`, of which `backlog` bytes may wait.
    pub fn subscribe(groups: &[u32], backlog: usize) -> Result<Self> {
        Self::open()?.listening(groups, backlog)
    }

    pub fn listening(self, groups: &[u32], backlog: usize) -> Result<Self> {
        // The kernel doubles the size that it is given. Forcing is not allowed in a user
        // namespace, so there the system's maximum applies.
        sockopt::set_socket_recv_buffer_size_force(&self.fd, backlog / 2)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&self.fd, backlog / 2))?;
        let mask = groups.iter().fold(0, |mask, group| mask | 1 << (group - 1));
        net::bind(&self.fd, &SocketAddrNetlink::new(0, mask))?;
        Ok(self)
    }

    /// Sends `request`, and waits until the kernel has acknowledged it.
    pub fn command(&mut self, request: RouteNetlinkMessage, flags: u16) -> Result<()> {
        self.ask(request, flags | NLM_F_ACK, |_| ())
    }

    /// Gives `take` everything of the kind that `request` names.
    pub fn dump(&mut self, request: RouteNetlinkMessage, take: impl FnMut(Message)) -> Result<()> {
        self.ask(request, NLM_F_DUMP, take)
    }

    /// Gives `take` the answers to `request`, up to the one that says how it went.
    pub fn ask(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        take: impl FnMut(Message),
    ) -> Result<()> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.exchange(&bytes, take)
    }

    /// The same for a `request` that is written out.
    pub fn exchange(&mut self, request: &[u8], mut take: impl FnMut(Message)) -> Result<()> {
        retry_on_intr(|| net::send(&self.fd, request, SendFlags::empty()))?;

        let mut code = None;
        while code.is_none() {
            self.receive(RecvFlags::empty(), |message| match message.kind {
                // Both start with zero, or with an error's number negated.
                NLMSG_DONE | NLMSG_ERROR => {
                    code = Some(DoneBuffer::new_checked(message.payload).map(|end| end.code()));
                }
                _ => take(message),
            })?;
        }
        match code {
            Some(Ok(0)) => Ok(()),
            Some(Ok(code @ LOWEST_ERROR..0)) => Err(Errno::from_raw_os_error(-code)),
            _ => Err(Errno::BADMSG),
        }
    }

    /// Gives `take` the messages of one datagram. `NOBUFS` means that events were lost.
    pub fn receive(&mut self, flags: RecvFlags, mut take: impl FnMut(Message)) -> Result<()> {
        let flags = flags | RecvFlags::TRUNC;
        // DPDK's tap driver has the kernel send a signal for each frame, which interrupts this.
        let (_, len) = retry_on_intr(|| net::recv(&self.fd, &mut self.datagram[..], flags))?;
        let mut rest = self.datagram.get(..len).ok_or(Errno::MSGSIZE)?;
        while !rest.is_empty() {
            let message = NetlinkBuffer::new_checked(rest).map_err(|_| Errno::BADMSG)?;
            let (kind, flags) = (message.message_type(), message.flags());
            take(Message { kind, flags, payload: message.payload() });
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(())
    }
}
