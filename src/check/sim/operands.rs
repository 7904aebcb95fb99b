//! Parses the operands of one line of assembly, from left to right.
//!
//! The simulator is there to catch wrong code, so the parser is strict: it refuses a register of the wrong kind, a
//! number that does not fit its instruction, and any operand that is left over.

use std::ops::RangeInclusive;

use super::instruction::{OffsetAddress, Register, Vtype};
use super::registers::{FLOAT_NAMES, INTEGER_NAMES};
use crate::error::{Error, Result, excerpt};

/// The values of a signed immediate or offset.
pub(super) const TWELVE_BITS: RangeInclusive<i64> = -2048..=2047;
/// How many registers a register file has.
const REGISTERS: Register = 32;

/// The operands of a line. Each method takes the next, and fails if it is not of the kind that the method names.
pub(super) struct OperandParser<'a> {
    /// The text that is left, or `None` after the last operand. After a trailing comma it is empty.
    rest: Option<&'a str>,
}

impl<'a> OperandParser<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: if text.is_empty() { None } else { Some(text) } }
    }

    /// Parses the next operand. `expected` describes it for the error.
    pub fn take<T>(&mut self, expected: &str, parse: impl FnOnce(&'a str) -> Option<T>) -> Result<T> {
        let text = self.rest.unwrap_or_default();
        let (word, rest) = match text.split_once(',') {
            Some((word, rest)) => (word.trim(), Some(rest)),
            None => (text.trim(), None),
        };
        self.rest = rest;
        parse(word).ok_or_else(|| Error::input(format!("found {}, expected {expected}", excerpt(word.as_bytes()))))
    }

    fn is_empty(&self) -> bool {
        self.rest.is_none()
    }

    /// Fails if any operand is left.
    pub fn finish(mut self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { self.take("no more operands", |_| None) }
    }

    pub fn integer(&mut self) -> Result<Register> {
        self.take("an integer register", integer_register)
    }

    pub fn float(&mut self) -> Result<Register> {
        self.take("a float register", |word| named(word, &FLOAT_NAMES).or_else(|| numbered(word, 'f')))
    }

    pub fn vector(&mut self) -> Result<Register> {
        self.take("a vector register", |word| numbered(word, 'v'))
    }

    pub fn matrix(&mut self) -> Result<Register> {
        self.take("a matrix register", |word| numbered(word, 'm'))
    }

    pub fn number(&mut self, range: RangeInclusive<i64>) -> Result<i64> {
        self.take("a number that the instruction can hold", |word| number(word).filter(|value| range.contains(value)))
    }

    /// Takes a number that can have only one value.
    pub fn exactly(&mut self, value: i64) -> Result<()> {
        self.number(value..=value)?;
        Ok(())
    }

    /// Takes an operand that can be written in only one way.
    pub fn keyword(&mut self, word: &str) -> Result<()> {
        self.one_of(&[(word, ())])
    }

    pub fn address(&mut self) -> Result<OffsetAddress> {
        self.take("a 12-bit offset from a register", address)
    }

    /// Takes the address of a vector load or store, which has no offset.
    pub fn base(&mut self) -> Result<Register> {
        self.take("a register in brackets", |word| match address(word)? {
            OffsetAddress { base, offset: 0 } => Some(base),
            _ => None,
        })
    }

    /// Takes a last operand `v0.t` if there is one, and returns whether there was.
    pub fn mask(&mut self) -> Result<bool> {
        if self.is_empty() { Ok(false) } else { self.one_of(&[("v0.t", true)]) }
    }

    /// Takes the four operands of a `vtype`. The element width is kept in bytes, and LMUL in eighths.
    pub fn vector_type(&mut self) -> Result<Vtype> {
        Ok(Vtype {
            width: self.one_of(&[("e8", 1), ("e16", 2), ("e32", 4), ("e64", 8)])?,
            eighths: self.one_of(&[
                ("mf8", 1),
                ("mf4", 2),
                ("mf2", 4),
                ("m1", 8),
                ("m2", 16),
                ("m4", 32),
                ("m8", 64),
            ])?,
            is_tail_agnostic: self.one_of(&[("ta", true), ("tu", false)])?,
            is_mask_agnostic: self.one_of(&[("ma", true), ("mu", false)])?,
        })
    }

    /// Takes one of these words, and returns the value beside it.
    pub fn one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        self.take(&names.join(" or "), |word| choices.iter().find(|&&(name, _)| name == word).map(|&(_, value)| value))
    }
}

/// Reads a decimal or hexadecimal number, or a multiple of `SPC_WORD`: the bytes of a register, 8 on RV64.
pub(super) fn number(word: &str) -> Option<i64> {
    if let Some(words) = word.strip_suffix("*SPC_WORD") {
        return words.parse::<i64>().ok()?.checked_mul(size_of::<u64>() as i64);
    }
    let is_negative = word.starts_with('-');
    let digits = word.strip_prefix('-').unwrap_or(word);
    let magnitude = match digits.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok()?,
        // An assembler reads digits with a leading zero as octal, so they are refused and not read as decimal.
        None if digits.len() > 1 && digits.starts_with('0') => return None,
        None => digits.parse().ok()?,
    } as i64;
    Some(if is_negative { magnitude.wrapping_neg() } else { magnitude })
}

/// Reads `offset(base)`, or `(base)`.
fn address(word: &str) -> Option<OffsetAddress> {
    let (offset, base) = word.strip_suffix(')')?.split_once('(')?;
    let offset = if offset.is_empty() { 0 } else { number(offset).filter(|offset| TWELVE_BITS.contains(offset))? };
    Some(OffsetAddress { base: integer_register(base)?, offset: offset as i16 })
}

fn integer_register(word: &str) -> Option<Register> {
    named(word, &INTEGER_NAMES).or_else(|| numbered(word, 'x'))
}

/// Reads a register's name in the ABI, such as `a0`.
fn named(word: &str, names: &[&str; REGISTERS as usize]) -> Option<Register> {
    names.iter().position(|&name| name == word).map(|number| number as Register)
}

/// Reads a register as the letter of its file and a number, such as `x10`.
fn numbered(word: &str, file: char) -> Option<Register> {
    word.strip_prefix(file)?.parse().ok().filter(|&number| number < REGISTERS)
}
