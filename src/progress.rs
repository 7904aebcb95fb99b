//! Progress of long work, for a caller that shows it.

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::error::Result;

/// The bytes that are gathered before a counted write.
const WRITE_BUFFER_BYTES: usize = 1 << 16;
/// The most bytes that are written between two reports, so that a bar moves during one huge write.
const LARGEST_WRITE: usize = 1 << 23;

/// What is called with a stage's name, the units that are done and their total.
type Listener = dyn Fn(&str, u64, u64) + Send + Sync;

/// Hears how far each stage has come. The default hears nothing.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<Listener>>);

impl Progress {
    /// Calls `listener(stage, done, total)` as work proceeds, from any thread.
    pub fn new(listener: impl Fn(&str, u64, u64) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    /// Starts a stage with `total` units of work.
    pub(crate) fn stage(&self, name: &'static str, total: usize) -> Stage<'_> {
        let stage = Stage { progress: self, name, done: AtomicU64::new(0), total: total as u64 };
        stage.advance(0);
        stage
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}

/// One stage under way, shared by the threads that work on it.
pub(crate) struct Stage<'a> {
    progress: &'a Progress,
    name: &'static str,
    done: AtomicU64,
    total: u64,
}

impl Stage<'_> {
    /// Reports that this many more units are done.
    pub fn advance(&self, units: usize) {
        if let Some(listener) = &self.progress.0 {
            let done = self.done.fetch_add(units as u64, Ordering::Relaxed) + units as u64;
            listener(self.name, done, self.total);
        }
    }

    /// Reports that this many more units are done, with a note on how it goes after the stage's name.
    pub fn advance_with(&self, units: usize, note: fmt::Arguments<'_>) {
        if let Some(listener) = &self.progress.0 {
            let done = self.done.fetch_add(units as u64, Ordering::Relaxed) + units as u64;
            listener(&format!("{}, {note}", self.name), done, self.total);
        }
    }

    /// Runs `write` with a buffered writer that advances the stage by each byte.
    pub fn count_writes(&self, out: &mut dyn Write, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let mut counted = BufWriter::with_capacity(WRITE_BUFFER_BYTES, CountingWriter { out, stage: self });
        write(&mut counted)?;
        Ok(counted.flush()?)
    }
}

/// Passes bytes on, and advances a stage by their number.
struct CountingWriter<'a> {
    out: &'a mut dyn Write,
    stage: &'a Stage<'a>,
}

impl Write for CountingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(LARGEST_WRITE)];
        let written = self.out.write(piece)?;
        self.stage.advance(written);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
