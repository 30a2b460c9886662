//! Large tables in the kernel's transparent huge pages.

use rustix::mm::{Advice, madvise};

const HUGE_PAGE: usize = 2 << 20;

/// Asks for huge pages for `table`, as far as whole ones fit into it. With small pages, nearly every
/// lookup in a large table would also miss the TLB. Call it before the memory is touched.
pub(crate) fn prefer_huge_pages<T>(table: &mut [T]) {
    let start = table.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let len = size_of_val(table).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // It fails on a kernel without such pages, which only costs speed.
        #[allow(unsafe_code)]
        // SAFETY: the range lies within the table, and this advice changes none of its contents.
        let _ = unsafe { madvise(start.wrapping_add(skipped).cast(), len, Advice::LinuxHugepage) };
    }
}
