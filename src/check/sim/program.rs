//! Reads a `.S` file: its labels, its instructions, and its read-only data with the blobs included.
//!
//! It takes two passes, since a jump may name a label that comes later. The first lays out the data and finds the
//! labels, and the second parses the instructions.

use super::instruction::ParsedInstruction;
use super::memory::MemoryRegion;
use super::mnemonics::{self, LabelValue, Labels};
use super::operands::OperandParser;
use super::profile::Profile;
use crate::error::{Context, Result, bail, excerpt};
use crate::limits::Limits;

/// Directives that change neither the code nor the data.
const IGNORED: [&str; 9] =
    [".option", ".globl", ".global", ".hidden", ".type", ".size", ".attribute", ".file", ".ident"];

/// A `.S` file, parsed and ready to run.
pub(crate) struct Assembly {
    /// How messages name the file.
    pub(super) file: String,
    pub(super) code: Vec<ParsedInstruction>,
    /// The read-only data, with the contents of the blobs.
    pub(super) data: Vec<u8>,
    labels: Labels,
    pub blobs: Vec<IncludedBlob>,
    pub(super) profile: Profile,
}

/// A file that the assembly includes in its data.
pub(crate) struct IncludedBlob {
    pub name: String,
    /// The comment on the line that includes it.
    pub comment: String,
}

/// An instruction that waits for the second pass.
struct UnparsedInstruction<'a> {
    line: u32,
    mnemonic: &'a str,
    operands: &'a str,
}

/// The kind of section that the lines belong to.
#[derive(Clone, Copy, PartialEq)]
enum Section {
    Code,
    Data,
    Other,
}

/// The first pass, which finds the labels that the instructions need.
struct FirstPass<'a> {
    program: Assembly,
    section: Section,
    /// Whether this line is in a macro's definition. Those are skipped, since the simulator knows the macros by name.
    is_in_macro: bool,
    instructions: Vec<UnparsedInstruction<'a>>,
    read_blob: &'a dyn Fn(&str) -> Result<Vec<u8>>,
    limits: &'a Limits,
}

impl Assembly {
    /// Parses the `text` of `file`, for a core with this profile. `read_blob` gives each file that it includes.
    pub fn parse(
        file: &str,
        text: &str,
        profile: Profile,
        read_blob: &dyn Fn(&str) -> Result<Vec<u8>>,
        limits: &Limits,
    ) -> Result<Self> {
        let program = Self {
            file: file.to_owned(),
            code: Vec::new(),
            data: Vec::new(),
            labels: Labels::new(),
            blobs: Vec::new(),
            profile,
        };
        let mut first_pass = FirstPass {
            program,
            section: Section::Code,
            is_in_macro: false,
            instructions: Vec::new(),
            read_blob,
            limits,
        };
        for (line, text) in (1..=u32::MAX).zip(text.lines()) {
            first_pass.read_line(line, text).at(format_args!("{file}:{line}"))?;
        }
        let FirstPass { mut program, instructions, .. } = first_pass;
        for UnparsedInstruction { line, mnemonic, operands } in instructions {
            let (op, expansion) =
                mnemonics::parse(mnemonic, operands, &program.labels).at(format_args!("{file}:{line}"))?;
            profile.require(mnemonic, op).at(format_args!("{file}:{line}"))?;
            program.code.push(ParsedInstruction { op, kind: op.kind(), expansion, line });
        }
        Ok(program)
    }

    /// The index of a function's first instruction.
    pub(super) fn entry(&self, symbol: &str) -> Result<usize> {
        match self.labels.get(symbol) {
            Some(&LabelValue::Code(index)) => Ok(index as usize),
            _ => bail!("{} has no function {symbol}", self.file),
        }
    }
}

impl<'a> FirstPass<'a> {
    fn read_line(&mut self, line: u32, text: &'a str) -> Result<()> {
        let (text, comment) = text.split_once("//").unwrap_or((text, ""));
        let text = text.trim();
        let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        if self.is_in_macro || word == ".macro" {
            self.is_in_macro = word != ".endm";
        } else if text.is_empty() || text.starts_with('#') {
            // The preprocessor only chooses where blobs are found and how registers are saved.
        } else if let Some(label) = text.strip_suffix(':') {
            self.define_label(label)?;
        } else if let Some(file) = text.strip_prefix("SPC_BLOB(\"").and_then(|text| text.strip_suffix("\")")) {
            let blob = (self.read_blob)(file)?;
            self.append_data(blob.len() as u64, 0)?.copy_from_slice(&blob);
            self.program.blobs.push(IncludedBlob { name: file.to_owned(), comment: comment.trim().to_owned() });
        } else if word.starts_with('.') && word != ".insn" {
            self.directive(word, rest.trim())?;
        } else if self.section == Section::Code {
            self.instructions.push(UnparsedInstruction { line, mnemonic: word, operands: rest.trim() });
        } else {
            bail!("found the instruction {} outside .text", excerpt(word.as_bytes()));
        }
        Ok(())
    }

    fn define_label(&mut self, name: &str) -> Result<()> {
        let label = match self.section {
            Section::Code => LabelValue::Code(self.instructions.len() as u32),
            Section::Data => LabelValue::Data(MemoryRegion::Blobs.base() + self.program.data.len() as u64),
            Section::Other => return Ok(()),
        };
        if self.program.labels.insert(name.to_owned(), label).is_some() {
            bail!("the label {} is defined twice", excerpt(name.as_bytes()));
        }
        Ok(())
    }

    fn directive(&mut self, name: &str, arguments: &str) -> Result<()> {
        let mut operands = OperandParser::new(arguments);
        match name {
            ".text" => self.section = Section::Code,
            ".section" if arguments.starts_with(".text") => self.section = Section::Code,
            ".section" if arguments.starts_with(".rodata") => self.section = Section::Data,
            ".section" => self.section = Section::Other,
            ".p2align" if self.section == Section::Data => {
                let length = self.program.data.len() as u64;
                let alignment = 1 << operands.number(0..=16)?;
                self.append_data(length.next_multiple_of(alignment) - length, 0)?;
            }
            ".fill" => {
                let count = operands.number(0..=i64::MAX)?;
                // The simulator fills only with single bytes.
                operands.exactly(1)?;
                let filler = operands.number(0..=255)?;
                self.append_data(count as u64, filler as u8)?;
            }
            _ if name == ".p2align" || name.starts_with(".cfi_") || IGNORED.contains(&name) => {}
            _ => bail!("the simulator does not know the directive {}", excerpt(name.as_bytes())),
        }
        Ok(())
    }

    /// Adds `count` bytes to the data, and returns them.
    fn append_data(&mut self, count: u64, filler: u8) -> Result<&mut [u8]> {
        if self.section != Section::Data {
            bail!("found data outside .rodata");
        }
        let start = self.program.data.len();
        self.limits.check_memory("its read-only data", start as u128 + u128::from(count))?;
        self.program.data.resize(start + count as usize, filler);
        Ok(&mut self.program.data[start..])
    }
}
