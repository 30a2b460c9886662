//! Packet buffers and their pool.

use std::{ffi::c_void, ptr::NonNull, slice};

use anyhow::{Context, Result};
use prefetch_index::prefetch_index;

use super::{eal::Eal, last_error, sys};
use crate::base::io::Buffer;

/// The size of each thread's own cache of free buffers. DPDK lets one grow to 1.5 times this.
pub(super) const CACHE: usize = 256;
/// Frames of the usual MTU fit in this, and drivers ask for no less.
const MIN_ROOM: usize = 2048;
/// What DPDK keeps around a buffer: its header, the pool's, and padding.
const BOOKKEEPING: usize = 128 + 64 + 192;
const PAGE: usize = 4096;
/// The pool's header before each mbuf.
const OBJECT_HEADER: usize = 64;
/// The longest frame that AF_XDP delivers, since the kernel takes 256 bytes of a page's room.
pub(super) const XDP_FRAME_LIMIT: usize = PAGE_ROOM - 256;
/// The room of a buffer that fills a page.
const PAGE_ROOM: usize =
    PAGE - OBJECT_HEADER - (sys::LOTKA_MBUF_SIZE + sys::LOTKA_HEADROOM) as usize;
/// DPDK's `SOCKET_ID_ANY`.
const ANY_NODE: i32 = -1;

/// A DPDK packet buffer that nothing else refers to.
///
/// Its frame lies within its buffer: DPDK hands it over so, and every edit here keeps it so.
/// Of a chained buffer only the first segment is seen, so an IP packet in one reads as cut short.
#[repr(transparent)]
pub(crate) struct Mbuf(NonNull<c_void>);

// SAFETY: an mbuf has one owner and no tie to a thread, and its pool is thread-safe.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    ///
    /// `T` must be the type of the field of `rte_mbuf` at `offset`.
    #[inline(always)]
    unsafe fn field<T>(&self, offset: u32) -> NonNull<T> {
        // SAFETY: the offset lies within the mbuf.
        unsafe { self.0.byte_add(offset as usize).cast() }
    }

    /// The frame's offset in the buffer, and its length.
    #[inline(always)]
    fn extent(&self) -> (u16, u16) {
        // SAFETY: both fields are `uint16_t`.
        unsafe {
            (
                self.field(sys::LOTKA_MBUF_DATA_OFF).read(),
                self.field(sys::LOTKA_MBUF_DATA_LEN).read(),
            )
        }
    }

    /// # Safety
    ///
    /// `offset + len` must not exceed the size of the buffer.
    #[inline(always)]
    unsafe fn set_extent(&mut self, offset: u16, len: u16) {
        let growth = u32::from(len).wrapping_sub(self.extent().1.into());
        // SAFETY: the fields have these types, and this is their only owner.
        unsafe {
            self.field::<u16>(sys::LOTKA_MBUF_DATA_OFF).write(offset);
            self.field::<u16>(sys::LOTKA_MBUF_DATA_LEN).write(len);
            let total = self.field::<u32>(sys::LOTKA_MBUF_PKT_LEN);
            total.write(total.read().wrapping_add(growth));
        }
    }

    #[inline(always)]
    fn data(&self) -> (*mut u8, usize) {
        let (offset, len) = self.extent();
        // SAFETY: the field is a pointer to the buffer, and the offset lies within that.
        let start = unsafe {
            self.field::<NonNull<u8>>(sys::LOTKA_MBUF_BUF_ADDR).read().add(offset.into())
        };
        (start.as_ptr(), len.into())
    }
}

impl Buffer for Mbuf {
    #[inline(always)]
    fn frame(&self) -> &[u8] {
        let (start, len) = self.data();
        // SAFETY: the frame lies within the buffer, which is mapped memory that `self` owns.
        unsafe { slice::from_raw_parts(start, len) }
    }

    #[inline(always)]
    fn frame_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.data();
        // SAFETY: as in `frame`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }

    #[inline]
    fn prepend(&mut self, count: usize) -> bool {
        let (offset, len) = self.extent();
        let fits = count <= offset.into();
        if fits {
            // SAFETY: the frame's end does not move.
            unsafe { self.set_extent(offset - count as u16, len + count as u16) }
        }
        fits
    }

    #[inline]
    fn strip(&mut self, count: usize) {
        let (offset, len) = self.extent();
        let count = count.min(len.into()) as u16;
        // SAFETY: the frame's end does not move, and the flags are a `uint64_t`.
        unsafe {
            self.set_extent(offset + count, len - count);
            // What the device found may be about a header that is gone.
            let flags = self.field::<u64>(sys::LOTKA_MBUF_OL_FLAGS);
            flags.write(flags.read() & !u64::from(sys::LOTKA_CHECKSUM_MASK));
        }
    }

    #[inline(always)]
    fn prefetch(&self) {
        // The mbuf's two cache lines, and the one in which a frame usually starts.
        let start = sys::LOTKA_MBUF_SIZE + sys::LOTKA_HEADROOM;
        // SAFETY: the slice is empty, and its address is only a hint.
        let origin = unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>(), 0) };
        [0, 64, start].into_iter().for_each(|offset| prefetch_index(origin, offset as usize));
    }

    #[inline(always)]
    fn is_checksum_verified(&self) -> bool {
        // SAFETY: the field is a `uint64_t`.
        let flags: u64 = unsafe { self.field(sys::LOTKA_MBUF_OL_FLAGS).read() };
        flags as u32 & sys::LOTKA_CHECKSUM_MASK == sys::LOTKA_CHECKSUM_GOOD
    }

    #[inline]
    fn truncate(&mut self, new_len: usize) {
        let (offset, len) = self.extent();
        // SAFETY: the frame does not grow.
        unsafe { self.set_extent(offset, new_len.min(len.into()) as u16) }
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and pools are never freed.
        unsafe { sys::lotka_mbuf_free(self.0.as_ptr()) }
    }
}

/// How a pool's buffers lie in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// Each buffer is within one page, as a device that does DMA needs. On normal pages, all
    /// buffers then start at the same offset and compete for the same few cache sets.
    WithinPages,
    /// Buffers follow each other without gaps, which avoids that competition.
    Packed,
    /// Each buffer fills one page exactly, as AF_XDP needs.
    PageEach,
}

/// The one pool that all ports share, so that a buffer can pass from any to any other.
#[derive(Clone, Copy)]
pub(crate) struct Pool {
    raw: NonNull<sys::rte_mempool>,
    room: u16,
    pub(super) eal: Eal,
    /// Whether no device ever delivers a frame as a chain of mbufs.
    pub(super) is_unchained: bool,
}

// SAFETY: the pool takes many producers and consumers, and is never freed.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// The room for frames that buffers get, if the largest frame has `frame_len` bytes.
    fn room_for(frame_len: usize, layout: Layout) -> usize {
        match layout {
            Layout::PageEach => PAGE_ROOM,
            _ => frame_len.next_multiple_of(1024).max(MIN_ROOM),
        }
    }

    /// The most memory that a pool takes.
    pub(super) fn memory(count: usize, frame_len: usize, layout: Layout) -> usize {
        let packed = Self::room_for(frame_len, layout) + sys::LOTKA_HEADROOM as usize + BOOKKEEPING;
        let each = match layout {
            Layout::WithinPages => packed.next_multiple_of(PAGE),
            Layout::Packed => packed,
            Layout::PageEach => PAGE,
        };
        count * (each + 2 * size_of::<usize>())
    }

    /// Makes a pool of `count` buffers. Its memory is on the NUMA `node`, if that has enough.
    pub(super) fn new(
        eal: Eal,
        count: usize,
        frame_len: usize,
        layout: Layout,
        node: Option<i32>,
    ) -> Result<Self> {
        let room = Self::room_for(frame_len, layout);
        let layout = match layout {
            Layout::WithinPages => sys::LOTKA_WITHIN_PAGES,
            Layout::Packed => sys::LOTKA_PACKED,
            Layout::PageEach => sys::LOTKA_PAGE_EACH,
        };
        let (number, size) =
            (count.try_into()?, u16::try_from(room + sys::LOTKA_HEADROOM as usize)?);
        let create = |node| {
            // SAFETY: DPDK has started.
            NonNull::new(unsafe {
                sys::lotka_pool_create(number, CACHE as u32, size, layout, node)
            })
        };
        let raw = node.and_then(create).or_else(|| create(ANY_NODE)).ok_or_else(last_error);
        let raw = raw.with_context(|| {
            format!("no memory for {count} buffers; lower the pipelines' `limit`")
        })?;
        Ok(Self { raw, room: room as u16, eal, is_unchained: false })
    }

    pub(super) fn raw(self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// All buffers, and those that are free. Under load the second is approximate.
    pub fn usage(self) -> (u64, u64) {
        let (mut total, mut free) = (0, 0);
        // SAFETY: the pool is alive, and both pointers are valid during the call.
        unsafe { sys::lotka_pool_usage(self.raw(), &mut total, &mut free) };
        (total.into(), free.into())
    }

    /// The longest frame that a buffer holds.
    pub(super) fn room(self) -> usize {
        self.room.into()
    }

    /// A frame of `len` bytes, which hold whatever the buffer held before.
    #[inline]
    pub fn allocate(self, len: usize) -> Option<Mbuf> {
        let len = u16::try_from(len).ok().filter(|&len| len <= self.room)?;
        // SAFETY: the pool is alive, and hands each buffer to one caller.
        let mut mbuf = Mbuf(NonNull::new(unsafe { sys::lotka_mbuf_alloc(self.raw()) })?);
        // SAFETY: a buffer has `room` bytes after its headroom.
        unsafe { mbuf.set_extent(sys::LOTKA_HEADROOM as u16, len) };
        Some(mbuf)
    }
}
