//! A kernel interface's offloads, by ethtool requests that only read.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use anyhow::{Context, Result};
use zerocopy::IntoBytes;

use super::{
    interface::Interface,
    syscall::{os_result, request_for},
};

// From linux/ethtool.h.
const GET_STRINGS: u32 = 0x1b;
const GET_SET_SIZE: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const FEATURE_NAMES: u32 = 4;
const NAME_LEN: usize = 32;
/// An `ethtool_get_features_block` has four words, each with one bit for each of 32 features.
/// Two of them tell which features can be changed and which are active.
const BLOCK_WORDS: usize = 4;
const CHANGEABLE_WORD: usize = 0;
const ACTIVE_WORD: usize = 2;

/// An offload that is turned on.
pub(crate) struct Offload {
    /// The kernel's name for it, which `ethtool -K` takes.
    pub name: String,
    /// Whether the driver refuses to turn it off.
    pub is_fixed: bool,
}

/// The offloads of an interface, or the error that a port with this `mtu` would meet on it.
pub(crate) fn offloads(interface: &str, mtu: u16) -> Result<Vec<Offload>> {
    Interface::find(interface, mtu)?;
    read(interface).with_context(|| format!("cannot read the offloads of `{interface}`"))
}

fn read(interface: &str) -> io::Result<Vec<Offload>> {
    let socket = UnixDatagram::unbound()?;
    // Sends `header`, and returns the `len` words that the kernel writes behind it.
    let ask = |header: &[u32], len: usize| {
        let mut words = header.to_vec();
        words.resize(header.len() + len, 0);
        let mut request = request_for(interface);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: each request below leaves room for all that the kernel writes. The number of
        // features, on which that depends, is fixed when the kernel is compiled.
        os_result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
        io::Result::Ok(words.split_off(header.len()))
    };
    let [low, high]: [u32; 2] = zerocopy::transmute!(1_u64 << FEATURE_NAMES);
    let count = ask(&[GET_SET_SIZE, 0, low, high], 1)?[0];
    let names = ask(&[GET_STRINGS, FEATURE_NAMES, count], count as usize * NAME_LEN / 4)?;
    let blocks =
        ask(&[GET_FEATURES, count.div_ceil(32)], count.div_ceil(32) as usize * BLOCK_WORDS)?;

    let active = |(index, name): (usize, &[u8])| {
        let is_set = |word| blocks[index / 32 * BLOCK_WORDS + word] >> (index % 32) & 1 == 1;
        let name = String::from_utf8_lossy(name).trim_end_matches('\0').into();
        is_set(ACTIVE_WORD).then_some(Offload { name, is_fixed: !is_set(CHANGEABLE_WORD) })
    };
    Ok(names.as_bytes().chunks(NAME_LEN).enumerate().filter_map(active).collect())
}
