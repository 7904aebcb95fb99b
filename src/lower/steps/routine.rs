//! What a plan knows of a piece of a target's code.

/// A piece of a target's code, which takes pointers and has every size built in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Routine {
    /// The backend's number for the routine. Equal code may share one.
    pub number: usize,
    /// The modelled cycles of a call, if every access hits the cache.
    pub cycles: f64,
    /// The bytes of constants that it reads on its own account, counted each time that they stream past.
    pub streamed: usize,
    /// Whether the routine returns a status.
    pub can_fail: bool,
    /// If it is not 0, the routine takes one more pointer, to this many bytes.
    pub workspace: usize,
}

impl Routine {
    pub fn new(number: usize, cycles: f64) -> Self {
        Self { number, cycles, streamed: 0, can_fail: false, workspace: 0 }
    }
}
