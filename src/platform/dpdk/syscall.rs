//! What the system calls on Linux's interfaces have in common.

use std::{ffi::c_int, io, mem};

pub(super) fn os_result(status: c_int) -> io::Result<c_int> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

/// A C structure for which all zeros, and any bytes from the kernel, are valid.
///
/// # Safety
///
/// Implement it only for such structures.
pub(super) unsafe trait Plain: Sized {
    fn zeroed() -> Self {
        // SAFETY: by the trait's contract.
        unsafe { mem::zeroed() }
    }
}

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: it holds only integers, raw pointers, and arrays or unions of them.
        unsafe impl Plain for $type {}
    )*};
}
plain!(c_int, libc::ifreq, libc::sockaddr_ll, libc::packet_mreq, libc::tpacket_stats);
plain!(libc::mmsghdr, libc::iovec);

/// An empty request about the interface called `name`.
pub(super) fn request_for(name: &str) -> libc::ifreq {
    let mut request = libc::ifreq::zeroed();
    let room = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    room.zip(name.bytes()).for_each(|(to, from)| *to = from as libc::c_char);
    request
}
