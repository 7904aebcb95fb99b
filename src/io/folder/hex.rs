//! Writes an array as text for Verilog's `$readmemh`, one word to a line. `--hex` asks for this.

use std::io::{self, BufRead, Read, Write};

use crate::error::{Error, Result};

/// The most bits that a word may have.
const WIDEST_WORD: usize = 4096;

/// The width of a word, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct HexWidth(usize);

impl HexWidth {
    pub fn new(bits: usize) -> Result<Self> {
        if !(1..=WIDEST_WORD).contains(&bits) || !bits.is_multiple_of(8) {
            return Err(Error::option(format!("--hex is {bits}; expected a multiple of 8 bits, up to {WIDEST_WORD}")));
        }
        Ok(Self(bits / 8))
    }

    /// The name of a blob's text, or `None` for a file that is no blob.
    pub fn name_for(blob: &str) -> Option<String> {
        blob.strip_suffix(".bin").map(|stem| format!("{stem}.hex"))
    }

    /// The size of the text for an array of so many bytes: two digits for each, and a line feed for each word.
    pub fn text_bytes(self, bytes: usize) -> usize {
        bytes.div_ceil(self.0) * (2 * self.0 + 1)
    }

    /// Writes the text. A word's first byte is its lowest, and zeros fill the last word.
    pub fn write(self, mut array: impl BufRead, out: &mut dyn Write) -> io::Result<()> {
        const DIGITS: &[u8; 16] = b"0123456789abcdef";
        let mut word = Vec::new();
        let mut line = Vec::new();
        while (&mut array).take(self.0 as u64).read_to_end(&mut word)? > 0 {
            word.resize(self.0, 0);
            for byte in word.drain(..).rev() {
                line.push(DIGITS[usize::from(byte / 16)]);
                line.push(DIGITS[usize::from(byte % 16)]);
            }
            line.push(b'\n');
            out.write_all(&line)?;
            line.clear();
        }
        Ok(())
    }
}
