//! The operands of one line of assembly, taken from left to right.

use std::ops::RangeInclusive;

use super::instruction::{Address, Register, VectorType};
use crate::error::{Error, Result, excerpt};

pub(super) const INTEGER_NAMES: [&str; 32] = [
    "zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1", "a0", "a1", "a2", "a3", "a4", "a5", "a6", "a7", "s2",
    "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "t3", "t4", "t5", "t6",
];
pub(super) const FLOAT_NAMES: [&str; 32] = [
    "ft0", "ft1", "ft2", "ft3", "ft4", "ft5", "ft6", "ft7", "fs0", "fs1", "fa0", "fa1", "fa2", "fa3", "fa4", "fa5",
    "fa6", "fa7", "fs2", "fs3", "fs4", "fs5", "fs6", "fs7", "fs8", "fs9", "fs10", "fs11", "ft8", "ft9", "ft10", "ft11",
];

pub(super) const TWELVE_BITS: RangeInclusive<i64> = -2048..=2047;

pub(super) struct Operands<'a> {
    rest: Option<&'a str>,
}

impl<'a> Operands<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: Some(text).filter(|text| !text.is_empty()) }
    }

    /// Parses the next operand. `expected` describes it for the error.
    pub fn take<T>(&mut self, expected: &str, parse: impl FnOnce(&'a str) -> Option<T>) -> Result<T> {
        let text = self.rest.unwrap_or_default();
        let (word, rest) = text.split_once(',').map_or((text, None), |(word, rest)| (word, Some(rest)));
        self.rest = rest;
        parse(word.trim())
            .ok_or_else(|| Error::input(format!("found {}, expected {expected}", excerpt(word.trim().as_bytes()))))
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_none()
    }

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

    pub fn address(&mut self) -> Result<Address> {
        self.take("a 12-bit offset from a register", address)
    }

    /// A vector access's address, which has no offset.
    pub fn base(&mut self) -> Result<Register> {
        self.take("a register in brackets", |word| address(word).filter(|at| at.offset == 0).map(|at| at.base))
    }

    /// Whether the operands end with `v0.t`.
    pub fn mask(&mut self) -> Result<bool> {
        if self.is_empty() { Ok(false) } else { self.one_of(&[("v0.t", true)]) }
    }

    pub fn vector_type(&mut self) -> Result<VectorType> {
        Ok(VectorType {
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

    pub fn one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        self.take(&names.join(" or "), |word| choices.iter().find(|&&(name, _)| name == word).map(|&(_, value)| value))
    }
}

pub(super) fn number(word: &str) -> Option<i64> {
    if let Some(words) = word.strip_suffix("*SPC_WORD") {
        return words.parse::<i64>().ok()?.checked_mul(size_of::<u64>() as i64);
    }
    let (digits, is_negative) = word.strip_prefix('-').map_or((word, false), |digits| (digits, true));
    let magnitude = match digits.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok()?,
        // An assembler would read it as octal.
        None if digits.len() > 1 && digits.starts_with('0') => return None,
        None => digits.parse().ok()?,
    } as i64;
    Some(if is_negative { magnitude.wrapping_neg() } else { magnitude })
}

fn address(word: &str) -> Option<Address> {
    let (offset, base) = word.strip_suffix(')')?.split_once('(')?;
    let offset = if offset.is_empty() { 0 } else { number(offset).filter(|offset| TWELVE_BITS.contains(offset))? };
    Some(Address { base: integer_register(base)?, offset: offset as i16 })
}

fn integer_register(word: &str) -> Option<Register> {
    named(word, &INTEGER_NAMES).or_else(|| numbered(word, 'x'))
}

fn named(word: &str, names: &[&str; 32]) -> Option<Register> {
    names.iter().position(|&name| name == word).map(|number| number as Register)
}

fn numbered(word: &str, file: char) -> Option<Register> {
    word.strip_prefix(file)?.parse().ok().filter(|&number| number < 32)
}
