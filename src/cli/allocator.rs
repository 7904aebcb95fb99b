//! The system's allocator, with huge pages for large blocks, and an ordinary failure when memory runs out.
//!
//! The library checks sizes before the work, but cannot foresee every allocation under a tight cap.
//! Rust's own answer would be an abort, and a core dump for Make to show.

use std::alloc::{GlobalAlloc, Layout, System};

/// A block of at least this many bytes asks for huge pages. It then surely holds a whole one of 2 MiB.
const HUGE_BLOCK_BYTES: usize = 4 << 20;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: every call goes to `System` with its arguments unchanged, and its result comes back unchanged.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds `alloc`'s contract, which is `System`'s too.
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: `block` came from `System` with `layout`, as all of this allocator's blocks do.
        checked(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Passes a new block on, and ends the process if there is none.
#[inline]
fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        out_of_memory();
    }
    if size >= HUGE_BLOCK_BYTES {
        ask_for_huge_pages(block, size);
    }
    block
}

/// Asks Linux for huge pages, since faulting a large matrix in 4 KiB at a time takes a fifth of the time of reading it.
#[cfg(target_os = "linux")]
fn ask_for_huge_pages(block: *mut u8, size: usize) {
    const PAGE_BYTES: usize = 4096;
    // The advice covers whole pages. Leaving out the first would split the mapping, and then `realloc` could not move it.
    let before = block.addr() % PAGE_BYTES;
    // SAFETY: this advice changes neither the contents nor the access rights of any page, and a failure is harmless.
    unsafe { libc::madvise(block.wrapping_sub(before).cast(), size + before, libc::MADV_HUGEPAGE) };
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_: *mut u8, _: usize) {}

/// Prints an error and exits, without allocating. Temporary files stay behind, and the next run removes them.
#[cold]
fn out_of_memory() -> ! {
    const MESSAGE: &str = "spc: error: out of memory; try fewer --threads, or fewer layers with --layer\n";
    static FIRST: std::sync::Mutex<()> = std::sync::Mutex::new(());
    // Other threads that run out wait here, so there is one line.
    let _only = FIRST.lock();
    // SAFETY: the pointer and length are those of a constant string, and neither call allocates.
    unsafe {
        libc::write(2, MESSAGE.as_ptr().cast(), MESSAGE.len() as _);
        libc::_exit(super::FAILED.into())
    }
}

/// Has glibc keep freed memory for reuse, and not give it back to the kernel.
///
/// Calibration frees and allocates megabytes at every step, and having them cleared anew costs a tenth of its time.
pub fn keep_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (parameter, bytes) in
        [(libc::M_MMAP_THRESHOLD, 31 << 20), (libc::M_TRIM_THRESHOLD, 1 << 30), (libc::M_TOP_PAD, 64 << 20)]
    {
        // SAFETY: `mallopt` takes no pointer, and a value that it refuses leaves the allocator as it was.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
