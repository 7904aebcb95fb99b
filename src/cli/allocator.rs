//! The system's allocator, except that running out of memory is an ordinary failure.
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
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: `block` came from `System` with `layout`, as all of this allocator's blocks do.
        checked(unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

fn checked(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        out_of_memory();
    }
    block
}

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
