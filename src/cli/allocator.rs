//! The system's allocator, with huge pages for large blocks, and an ordinary failure when memory runs out.
//!
//! The library checks sizes before the work, but cannot foresee every allocation under a tight cap.
//! Rust's own answer would be an abort, and a core dump for Make to show.

use std::alloc::{GlobalAlloc, Layout, System};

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

#[inline]
fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        out_of_memory();
    }
    if size >= 4 << 20 {
        ask_for_huge_pages(block, size);
    }
    block
}

/// Faulting a large matrix in 4 KiB at a time takes a fifth of the time of reading it.
#[cfg(target_os = "linux")]
fn ask_for_huge_pages(block: *mut u8, size: usize) {
    // The advice covers whole pages. Leaving out the first would split the mapping, and then `realloc` could not move it.
    let before = block.addr() % 4096;
    // SAFETY: this advice changes neither the contents nor the access rights of any page, and a failure is harmless.
    unsafe { libc::madvise(block.wrapping_sub(before).cast(), size + before, libc::MADV_HUGEPAGE) };
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_: *mut u8, _: usize) {}

/// Temporary files stay behind, and the next run removes them.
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

/// Calibration frees and allocates megabytes at every step. Having the kernel clear them anew costs a tenth of its time.
pub fn keep_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (parameter, bytes) in
        [(libc::M_MMAP_THRESHOLD, 31 << 20), (libc::M_TRIM_THRESHOLD, 1 << 30), (libc::M_TOP_PAD, 64 << 20)]
    {
        // SAFETY: `mallopt` takes no pointer, and a value that it refuses leaves the allocator as it was.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
