//! A function under construction.
//!
//! Generators write only the body. Printing saves whichever callee-saved registers the body writes,
//! so none can be forgotten, and lengthens the branches that might not reach.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;

use super::registers::{RA, S, SP, X, ZERO};
use super::{Address, Condition, Inst, Label};

/// How far a conditional branch is sure to reach, in bytes.
const BRANCH_REACH: usize = 4088;
/// And a plain jump.
pub(crate) const JUMP_REACH: usize = (1 << 20) - 8;

/// Saving a register is all that differs between RV32 and RV64, so one file serves both.
pub(crate) const SAVE_MACROS: &str = "\
#if __riscv_xlen == 32
#define SPC_SAVE sw
#define SPC_RESTORE lw
#else
#define SPC_SAVE sd
#define SPC_RESTORE ld
#endif
";

#[derive(Clone)]
enum Line {
    Inst(Inst),
    Label(Label),
    Comment(String),
    /// A `.cfi_` directive, without that prefix.
    Unwinding(String),
}

/// Which callee-saved registers a function saves.
#[derive(Clone, Copy)]
enum Saving {
    Written,
    /// It calls routines that save none.
    All,
    /// Its body does that itself.
    Nothing,
}

pub(crate) struct Function {
    symbol: String,
    /// A local label before the registers are saved, for other functions of the file, and what only the symbol runs first.
    entry: Option<(Label, Option<Inst>)>,
    /// What its fresh labels start with. Labels are local to the file and not to the function.
    scope: String,
    saving: Saving,
    body: Vec<Line>,
}

impl Function {
    /// The function returns when it runs off the end of its body.
    pub fn new(symbol: String) -> Self {
        Self { symbol, entry: None, scope: String::new(), saving: Saving::Written, body: Vec::new() }
    }

    /// A body with no symbol, to be printed [`as_routine`](Self::as_routine).
    pub fn routine() -> Self {
        Self::new(String::new())
    }

    pub fn saving_all(self) -> Self {
        Self { saving: Saving::All, ..self }
    }

    pub fn saving_nothing(self) -> Self {
        Self { saving: Saving::Nothing, ..self }
    }

    pub fn also_entered_at(self, label: &str) -> Self {
        Self { entry: Some((label.into(), None)), ..self }
    }

    /// The same, with an instruction that the other entry skips.
    pub fn also_entered_after(self, first: Inst, label: &str) -> Self {
        Self { entry: Some((label.into(), Some(first))), ..self }
    }

    pub fn labelled(self, scope: &str) -> Self {
        Self { scope: format!("{scope}_"), ..self }
    }

    /// A label that no other call has returned, provided that something was added since.
    pub fn fresh_label(&self, hint: &str) -> Label {
        Label(format!("{}{hint}_{}", self.scope, self.body.len()))
    }

    pub fn push(&mut self, inst: Inst) {
        self.body.push(Line::Inst(inst));
    }

    pub fn extend(&mut self, insts: impl IntoIterator<Item = Inst>) {
        self.body.extend(insts.into_iter().map(Line::Inst));
    }

    /// Adds another's body, whose labels must differ from this one's.
    pub fn append(&mut self, other: Self) {
        self.body.extend(other.body);
    }

    /// Replaces each instruction that takes a label's address.
    pub fn relocate(&mut self, point: impl Fn(X, &Label) -> Inst) {
        for line in &mut self.body {
            if let Line::Inst(Inst::Lla(register, label)) = line {
                *line = Line::Inst(point(*register, label));
            }
        }
    }

    pub fn label(&mut self, label: impl Into<Label>) {
        self.body.push(Line::Label(label.into()));
    }

    pub fn comment(&mut self, text: impl Into<String>) {
        self.body.push(Line::Comment(text.into()));
    }

    /// Tells an unwinder of a change to the frame that [`unwinding_after`] cannot see.
    pub fn note_for_unwinding(&mut self, directive: impl Into<String>) {
        self.body.push(Line::Unwinding(directive.into()));
    }

    /// `rd = rs + value`, using `spare` if the value is too large for an immediate.
    pub fn add_constant(&mut self, rd: X, rs: X, value: i64, spare: X) {
        match value {
            -2048..2048 => self.push(Inst::Addi(rd, rs, value)),
            _ => self.extend([Inst::Li(spare, value), Inst::Add(rd, rs, spare)]),
        }
    }

    /// `rd = rs * factor`, using `spare` unless the factor is a power of two.
    pub fn multiply_constant(&mut self, rd: X, rs: X, factor: usize, spare: X) {
        if factor.is_power_of_two() {
            self.push(Inst::Slli(rd, rs, factor.ilog2()));
        } else {
            self.extend([Inst::Li(spare, factor as i64), Inst::Mul(rd, rs, spare)]);
        }
    }

    /// `register = min(register, limit)`.
    pub fn at_most(&mut self, register: X, limit: X) {
        let small = self.fresh_label("min");
        self.extend([Inst::Branch(Condition::AtLeast, limit, register, small.clone()), Inst::Mv(register, limit)]);
        self.label(small);
    }

    /// Runs `body` `count` times, counting down in `counter` if that takes a loop.
    pub fn repeat(&mut self, count: usize, counter: X, body: impl FnOnce(&mut Self)) {
        match count {
            0 => {}
            1 => body(self),
            _ => {
                let top = self.fresh_label("again");
                self.push(Inst::Li(counter, count as i64));
                self.label(top.clone());
                body(self);
                self.extend([Inst::Addi(counter, counter, -1), Inst::Branch(Condition::NotEqual, counter, ZERO, top)]);
            }
        }
    }

    /// The size once assembled, at most.
    pub fn most_bytes(&self) -> usize {
        self.offsets().1 + 8 * self.saved().len() + 16
    }

    /// The same for the body alone, with room to align it.
    pub fn body_bytes(&self) -> usize {
        self.offsets().1 + 2
    }

    /// The text of the body alone, with `scope` before each label that it defines.
    pub fn as_routine(&self, scope: &str) -> String {
        let defined: HashSet<&Label> = self
            .body
            .iter()
            .filter_map(|line| if let Line::Label(label) = line { Some(label) } else { None })
            .collect();
        let mut body = self.body.clone();
        for line in &mut body {
            if let Line::Label(label) | Line::Inst(Inst::Branch(.., label) | Inst::Jump(label) | Inst::Call(label)) =
                line
                && defined.contains(label)
            {
                label.0.insert_str(0, scope);
            }
        }
        let scoped = Self { body, scope: scope.to_owned(), ..Self::routine() };
        fmt::from_fn(|f| scoped.print_body(f)).to_string()
    }

    fn saved(&self) -> BTreeSet<X> {
        match self.saving {
            Saving::All => return S.into_iter().chain([RA]).collect(),
            Saving::Nothing => return BTreeSet::new(),
            Saving::Written => {}
        }
        let written =
            self.body.iter().filter_map(|line| if let Line::Inst(inst) = line { inst.destination() } else { None });
        written.filter(|register| S.contains(register) || *register == RA).collect()
    }

    /// Where each line would start, and the body end, if nothing were compressed and every branch were long.
    fn offsets(&self) -> (Vec<usize>, usize) {
        let mut end = 0;
        let start = |line: &Line| {
            let size = match line {
                Line::Inst(Inst::Branch(..)) => 8,
                Line::Inst(inst) => inst.most_bytes(),
                _ => 0,
            };
            end += size;
            end - size
        };
        (self.body.iter().map(start).collect(), end)
    }

    fn print_body(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let offsets = self.offsets().0;
        let labels = self.body.iter().zip(&offsets);
        let labels: HashMap<&Label, usize> = labels
            .filter_map(|(line, &at)| if let Line::Label(label) = line { Some((label, at)) } else { None })
            .collect();
        for (line, &at) in self.body.iter().zip(&offsets) {
            match line {
                // LLVM before version 17 does not lengthen a branch by itself.
                Line::Inst(Inst::Branch(condition, a, b, to)) if labels[to].abs_diff(at) > BRANCH_REACH => {
                    let past = Label(format!("{}past_{at}", self.scope));
                    writeln!(f, "    {}", Inst::Branch(condition.inverse(), *a, *b, past.clone()))?;
                    match labels[to].abs_diff(at) {
                        ..=JUMP_REACH => writeln!(f, "    {}\n{past}:", Inst::Jump(to.clone()))?,
                        // Only the loop around a whole kernel is this long, and no temporary is live there.
                        _ => writeln!(f, "    jump      {to}, t0\n{past}:")?,
                    }
                }
                Line::Inst(inst) => {
                    writeln!(f, "    {inst}")?;
                    if let Some(directive) = unwinding_after(inst) {
                        writeln!(f, "    .cfi_{directive}")?;
                    }
                }
                Line::Unwinding(directive) => writeln!(f, "    .cfi_{directive}")?,
                Line::Label(label) => writeln!(f, "{label}:")?,
                Line::Comment(text) => writeln!(f, "\n    // {text}")?,
            }
        }
        Ok(())
    }
}

/// The `.cfi_` directive for an instruction that moves the stack pointer or the return address.
///
/// Directives apply in the order of the text, so a body must undo each such move once, on its only way out.
fn unwinding_after(inst: &Inst) -> Option<String> {
    match *inst {
        Inst::Addi(SP, SP, bytes) => Some(format!("adjust_cfa_offset {}", -bytes)),
        Inst::Mv(RA, _) => Some(format!("restore {RA}")),
        Inst::Mv(keeper, RA) => Some(format!("register {RA}, {keeper}")),
        _ => None,
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let symbol = &self.symbol;
        writeln!(
            f,
            "    .globl {symbol}\n    .type {symbol}, @function\n    .p2align 2\n{symbol}:\n    .cfi_startproc"
        )?;
        if let Some((label, first)) = &self.entry {
            if let Some(inst) = first {
                writeln!(f, "    {inst}")?;
            }
            writeln!(f, "{label}:")?;
        }
        let saved = self.saved();
        let frame = (8 * saved.len()).next_multiple_of(16) as i64;
        let slots = || saved.iter().zip((0..).step_by(8));
        if frame > 0 {
            writeln!(f, "    {}\n    .cfi_def_cfa_offset {frame}", Inst::Addi(SP, SP, -frame))?;
        }
        for (&register, offset) in slots() {
            writeln!(f, "    SPC_SAVE  {register}, {}", Address(offset, SP))?;
        }
        for (register, offset) in slots() {
            writeln!(f, "    .cfi_offset {register}, {}", offset - frame)?;
        }
        self.print_body(f)?;
        for (&register, offset) in slots() {
            writeln!(f, "    SPC_RESTORE {register}, {}", Address(offset, SP))?;
        }
        for register in &saved {
            writeln!(f, "    .cfi_restore {register}")?;
        }
        if frame > 0 {
            writeln!(f, "    {}\n    .cfi_def_cfa_offset 0", Inst::Addi(SP, SP, frame))?;
        }
        writeln!(f, "    {}\n    .cfi_endproc\n    .size {symbol}, . - {symbol}", Inst::Ret)
    }
}
