//! Bounds that are checked before the work, so that a lying header fails at once.

use crate::error::{Error, Result};

/// The most axes of a tensor, which is NumPy's limit. Axes then fit the bits of a word.
pub(crate) const HIGHEST_RANK: usize = 64;

/// Up to this many bytes, any expansion is allowed: a small file of zeros may expand a thousand times and be honest.
const ALWAYS_ALLOWED: u64 = 128 << 20;

/// How large an input may claim to be before it is refused.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The most rows or columns of one matrix.
    pub max_dimension: u32,
    /// The most bytes that one step may need: an expanded file, a layer or its packed form.
    pub max_memory: u64,
    /// The most times that a compressed file, or what a model derives from its tensors, may expand past 128 MiB.
    pub max_expansion: u64,
}

impl Default for Limits {
    /// 500 million rows or columns, half of the memory that this process can get, and 100 times.
    fn default() -> Self {
        Self { max_dimension: 500_000_000, max_memory: memory_available() / 2, max_expansion: 100 }
    }
}

impl Limits {
    /// Fails if there are too many rows or columns. `what` names them, in the plural.
    pub(crate) fn check_dimension(&self, what: &str, count: u64) -> Result<usize> {
        // The largest u32 marks an unused entry of an index map.
        let most = self.max_dimension.min(u32::MAX - 1);
        if count > u64::from(most) {
            let advice = if count < u64::from(u32::MAX) {
                "raise it with --max-dimension"
            } else {
                "--max-dimension raises it, to at most 4294967294"
            };
            return Err(Error::limit(format!("{count} {what} are past the limit of {most}; {advice}")));
        }
        Ok(count as usize)
    }

    /// Fails if `compressed` bytes have expanded too far.
    pub(crate) fn check_ratio(&self, compressed: u64, expanded: u64) -> Result<()> {
        if expanded > ALWAYS_ALLOWED.max(compressed.saturating_mul(self.max_expansion)) {
            let most = self.max_expansion;
            return Err(Error::limit(format!(
                "it expands more than {most} times, which is the limit; raise it with --max-expansion"
            )));
        }
        Ok(())
    }

    /// Fails if something takes far more bytes than the tensors that it is made for.
    pub(crate) fn check_growth(&self, what: &str, tensor_bytes: u128, bytes: u128) -> Result<()> {
        let most = self.max_expansion;
        if bytes > u128::from(ALWAYS_ALLOWED).max(tensor_bytes.saturating_mul(most.into())) {
            let needed = human_bytes(bytes as f64);
            return Err(Error::limit(format!(
                "{what} would take {needed}, over {most} times the tensors that it is made for; \
                 raise that limit with --max-expansion"
            )));
        }
        self.check_memory(what, bytes)
    }

    /// Fails if `what` would take more memory than one step may.
    pub(crate) fn check_memory(&self, what: &str, bytes: u128) -> Result<()> {
        if bytes > u128::from(self.max_memory) {
            let needed = human_bytes(bytes as f64);
            let most = human_bytes(self.max_memory as f64);
            return Err(Error::limit(format!(
                "{what} would take {needed}, past the limit of {most}; raise it with --max-memory"
            )));
        }
        Ok(())
    }
}

/// A byte count in binary units, such as `1.5 MiB`.
pub(crate) fn human_bytes(bytes: f64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power_of_1024 = (bytes.max(1.0).log2() / 10.0) as usize;
    let power = power_of_1024.min(UNITS.len() - 1);
    let decimals = usize::from(power > 0);
    format!("{:.decimals$} {}", bytes / 1024f64.powi(power as i32), UNITS[power])
}

/// Physical memory, or the cap on the address space if that is lower.
#[cfg(unix)]
#[allow(clippy::unnecessary_cast, reason = "rlim_t is narrower on 32-bit systems")]
fn memory_available() -> u64 {
    let mut cap = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `getrlimit` writes only to the live struct that it is given.
    unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut cap) };
    // SAFETY: `sysconf` takes no pointer.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    // SAFETY: `sysconf` takes no pointer.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    let physical = if pages > 0 && page_size > 0 { pages as u64 * page_size as u64 } else { u64::MAX };
    physical.min(cap.rlim_cur as u64)
}

/// An assumed 16 GiB, where the system is not asked.
#[cfg(not(unix))]
fn memory_available() -> u64 {
    16 << 30
}
