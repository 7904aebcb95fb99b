//! One writer for wherever an output goes: a file, a file through gzip, or a stream.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::PendingFile;
use crate::error::{Context, Result};

/// A low level, which favours speed over size.
const GZIP_LEVEL: u32 = 3;
/// The bytes at a time in which a spool is copied to its stream.
const COPY_BYTES: usize = 1 << 18;

/// An output that is being written. Nothing is final until [`Sink::finish`].
pub(crate) enum Sink<'a> {
    File(PendingFile),
    Gzip(Box<GzEncoder<PendingFile>>),
    Stream(&'a mut (dyn Write + Send)),
    /// Holds a stream's bytes back, because a later layer may still fail.
    Spool(File, &'a mut (dyn Write + Send)),
}

impl Sink<'_> {
    /// Writes to `file`, through gzip if its name ends in `.gz`.
    pub fn of_file(file: PendingFile) -> Self {
        let is_gzip = file.path().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"));
        if is_gzip {
            Self::Gzip(Box::new(GzEncoder::new(file, Compression::new(GZIP_LEVEL))))
        } else {
            Self::File(file)
        }
    }

    /// Makes sure that a stream gets nothing unless it gets everything.
    pub fn all_or_nothing(self) -> Result<Self> {
        Ok(match self {
            Self::Stream(stream) => Self::Spool(tempfile::tempfile().at("cannot make a temporary file")?, stream),
            other => other,
        })
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File(file) => Some(file.path()),
            Self::Gzip(encoder) => Some(encoder.get_ref().path()),
            Self::Stream(_) | Self::Spool(..) => None,
        }
    }

    /// Ends the output. If it is a file, returns that, which is still to be committed.
    pub fn finish(self) -> io::Result<Option<PendingFile>> {
        match self {
            Self::File(file) => Ok(Some(file)),
            Self::Gzip(encoder) => encoder.finish().map(Some),
            Self::Stream(stream) => stream.flush().map(|()| None),
            Self::Spool(mut spool, stream) => {
                spool.rewind()?;
                io::copy(&mut io::BufReader::with_capacity(COPY_BYTES, spool), stream)?;
                stream.flush().map(|()| None)
            }
        }
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::File(file) => file.write(bytes),
            Self::Gzip(encoder) => encoder.write(bytes),
            Self::Stream(stream) => stream.write(bytes),
            Self::Spool(spool, _) => spool.write(bytes),
        }
    }

    /// Nothing is final before `finish`, and flushing gzip would cost compression.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
