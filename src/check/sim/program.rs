//! Reads a `.S` file: its labels, its instructions, and its read-only data with the blobs included.

use super::instruction::Instruction;
use super::memory::Region;
use super::mnemonics::{self, Label, Labels};
use super::operands::Operands;
use crate::error::{Context, Result, bail, excerpt};
use crate::limits::Limits;

/// Directives that change neither the code nor the data.
const IGNORED: [&str; 9] =
    [".option", ".globl", ".global", ".hidden", ".type", ".size", ".attribute", ".file", ".ident"];

pub(crate) struct Assembly {
    /// How messages name it.
    pub(super) file: String,
    pub(super) code: Vec<Instruction>,
    pub(super) data: Vec<u8>,
    labels: Labels,
    /// Each file that it includes, and the comment beside it.
    pub blobs: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Code,
    Data,
    Other,
}

/// The first pass, which finds the labels that the instructions need.
struct Reader<'a> {
    program: Assembly,
    section: Section,
    is_in_macro: bool,
    /// Line number, mnemonic and operands.
    instructions: Vec<(u32, &'a str, &'a str)>,
    read_blob: &'a dyn Fn(&str) -> Result<Vec<u8>>,
    limits: &'a Limits,
}

impl Assembly {
    pub fn parse(file: &str, text: &str, read_blob: &dyn Fn(&str) -> Result<Vec<u8>>, limits: &Limits) -> Result<Self> {
        let program = Self {
            file: file.to_owned(),
            code: Vec::new(),
            data: Vec::new(),
            labels: Labels::new(),
            blobs: Vec::new(),
        };
        let mut reader =
            Reader { program, section: Section::Code, is_in_macro: false, instructions: Vec::new(), read_blob, limits };
        for (line, text) in (1..=u32::MAX).zip(text.lines()) {
            reader.read_line(line, text).at(format_args!("{file}:{line}"))?;
        }
        let Reader { mut program, instructions, .. } = reader;
        for (line, mnemonic, operands) in instructions {
            let (op, expansion) =
                mnemonics::parse(mnemonic, operands, &program.labels).at(format_args!("{file}:{line}"))?;
            program.code.push(Instruction { op, kind: op.kind(), expansion, line });
        }
        Ok(program)
    }

    /// The index of a function's first instruction.
    pub(super) fn entry(&self, symbol: &str) -> Result<usize> {
        match self.labels.get(symbol) {
            Some(&Label::Code(index)) => Ok(index as usize),
            _ => bail!("{} has no function {symbol}", self.file),
        }
    }
}

impl<'a> Reader<'a> {
    fn read_line(&mut self, line: u32, text: &'a str) -> Result<()> {
        let (text, comment) = text.split_once("//").unwrap_or((text, ""));
        let text = text.trim();
        let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        if self.is_in_macro || word == ".macro" {
            self.is_in_macro = word != ".endm";
        } else if text.is_empty() || text.starts_with('#') {
            // The preprocessor only chooses where blobs are found and how registers are saved.
        } else if let Some(label) = text.strip_suffix(':') {
            self.define(label)?;
        } else if let Some(file) = text.strip_prefix("SPC_BLOB(\"").and_then(|text| text.strip_suffix("\")")) {
            let blob = (self.read_blob)(file)?;
            self.grow(blob.len() as u64, 0)?.copy_from_slice(&blob);
            self.program.blobs.push((file.to_owned(), comment.trim().to_owned()));
        } else if word.starts_with('.') && word != ".insn" {
            self.directive(word, rest.trim())?;
        } else if self.section == Section::Code {
            self.instructions.push((line, word, rest.trim()));
        } else {
            bail!("found the instruction {} outside .text", excerpt(word.as_bytes()));
        }
        Ok(())
    }

    fn define(&mut self, name: &str) -> Result<()> {
        let label = match self.section {
            Section::Code => Label::Code(self.instructions.len() as u32),
            Section::Data => Label::Data(Region::Blobs.base() + self.program.data.len() as u64),
            Section::Other => return Ok(()),
        };
        if self.program.labels.insert(name.to_owned(), label).is_some() {
            bail!("the label {} is defined twice", excerpt(name.as_bytes()));
        }
        Ok(())
    }

    fn directive(&mut self, name: &str, arguments: &str) -> Result<()> {
        let mut operands = Operands::new(arguments);
        match name {
            ".text" => self.section = Section::Code,
            ".section" if arguments.starts_with(".text") => self.section = Section::Code,
            ".section" if arguments.starts_with(".rodata") => self.section = Section::Data,
            ".section" => self.section = Section::Other,
            ".p2align" if self.section == Section::Data => {
                let length = self.program.data.len() as u64;
                self.grow(length.next_multiple_of(1 << operands.number(0..=16)?) - length, 0)?;
            }
            ".fill" => {
                let count = operands.number(0..=i64::MAX)?;
                let _ = operands.number(1..=1)?;
                let filler = operands.number(0..=255)?;
                self.grow(count as u64, filler as u8)?;
            }
            _ if name == ".p2align" || name.starts_with(".cfi_") || IGNORED.contains(&name) => {}
            _ => bail!("the simulator does not know the directive {}", excerpt(name.as_bytes())),
        }
        Ok(())
    }

    /// Adds `count` bytes to the data, and returns them.
    fn grow(&mut self, count: u64, filler: u8) -> Result<&mut [u8]> {
        if self.section != Section::Data {
            bail!("found data outside .rodata");
        }
        let start = self.program.data.len();
        self.limits.check_memory("its read-only data", start as u128 + u128::from(count))?;
        self.program.data.resize(start + count as usize, filler);
        Ok(&mut self.program.data[start..])
    }
}
