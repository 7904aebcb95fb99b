//! A function of assembly under construction.
//!
//! Generators write only the body. Printing saves whichever callee-saved registers the body writes, so that none can be
//! forgotten. It also lengthens the branches that might not reach, and adds the directives that an unwinder needs.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;

use super::instruction::{IMMEDIATES, INSTRUCTION_BYTES};
use super::registers::{RA, Register, S, SP, T, X, ZERO};
use super::{Address, Condition, Inst, Label};

/// How far a conditional branch is sure to reach, in bytes.
const BRANCH_REACH: usize = 4088;
/// How far a plain jump is sure to reach, in bytes.
pub(crate) const JUMP_REACH: usize = (1 << 20) - 8;
/// The stack that a saved register takes. It suits both RV32 and RV64.
const SLOT_BYTES: usize = 8;
const STACK_ALIGNMENT: usize = 16;
/// Besides saving and restoring, a function may have a first instruction, two moves of the stack pointer and a `ret`.
const FRAMING_INSTRUCTIONS: usize = 4;
/// After compressed instructions, aligning a routine can take this many bytes.
const MOST_PADDING: usize = 2;

/// Defines [`Inst::Save`] and [`Inst::Restore`]. They are all that differs between RV32 and RV64, so one file serves
/// both.
pub(crate) const SAVE_MACROS: &str = "\
#if __riscv_xlen == 32
#define SPC_SAVE sw
#define SPC_RESTORE lw
#else
#define SPC_SAVE sd
#define SPC_RESTORE ld
#endif
";

/// A line of a function's body.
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
    /// The registers that its body writes.
    Written,
    /// Every callee-saved register, since the function calls routines that save none.
    All,
    /// None, since its body saves them itself.
    Nothing,
}

/// A second way into a function, for the other functions of its file. It lies before the registers are saved.
struct LocalEntry {
    label: Label,
    /// An instruction that runs only when the function is entered at its symbol.
    skipped: Option<Inst>,
}

/// Where the lines of a body would lie, if nothing were compressed and every branch were long.
struct Offsets {
    starts: Vec<usize>,
    end: usize,
}

/// A global function, or the body of one of a model's routines.
pub(crate) struct Function {
    symbol: String,
    entry: Option<LocalEntry>,
    /// What its fresh labels start with. Labels are local to the file and not to the function.
    scope: String,
    saving: Saving,
    body: Vec<Line>,
}

impl Line {
    /// The most bytes that the line assembles to. A branch may become a branch and a jump.
    fn most_bytes(&self) -> usize {
        match self {
            Self::Inst(Inst::Branch(..)) => 2 * INSTRUCTION_BYTES,
            Self::Inst(inst) => inst.most_bytes(),
            _ => 0,
        }
    }

    fn defined_label(&self) -> Option<&Label> {
        if let Self::Label(label) = self { Some(label) } else { None }
    }
}

impl Function {
    /// An empty function. It returns when it runs off the end of its body.
    pub fn new(symbol: String) -> Self {
        Self { symbol, entry: None, scope: String::new(), saving: Saving::Written, body: Vec::new() }
    }

    /// A body with no symbol, to be printed [`as_routine`](Self::as_routine).
    pub fn routine() -> Self {
        Self::new(String::new())
    }

    /// Makes it save every callee-saved register, whatever its body writes.
    pub fn saving_all(self) -> Self {
        Self { saving: Saving::All, ..self }
    }

    /// Leaves the saving of registers to its body.
    pub fn saving_nothing(self) -> Self {
        Self { saving: Saving::Nothing, ..self }
    }

    /// Gives it a local label, at which other functions of the file can enter it.
    pub fn also_entered_at(self, label: &str) -> Self {
        Self { entry: Some(LocalEntry { label: label.into(), skipped: None }), ..self }
    }

    /// Gives it a local label, and an instruction that runs before that label.
    pub fn also_entered_after(self, first: Inst, label: &str) -> Self {
        Self { entry: Some(LocalEntry { label: label.into(), skipped: Some(first) }), ..self }
    }

    /// Starts its fresh labels with `scope`, to tell them from those of other functions in the file.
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

    /// Adds the body of another function, whose labels must differ from this one's.
    pub fn append(&mut self, other: Self) {
        self.body.extend(other.body);
    }

    /// Replaces each instruction that takes a label's address with what `point` makes of its operands.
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
        if IMMEDIATES.contains(&value) {
            self.push(Inst::Addi(rd, rs, value));
        } else {
            self.extend([Inst::Li(spare, value), Inst::Add(rd, rs, spare)]);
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

    /// The most bytes that the function assembles to.
    pub fn most_bytes(&self) -> usize {
        let added_instructions = 2 * self.saved().len() + FRAMING_INSTRUCTIONS;
        self.offsets().end + added_instructions * INSTRUCTION_BYTES
    }

    /// The most bytes that the body alone assembles to, with room to align it.
    pub fn body_bytes(&self) -> usize {
        self.offsets().end + MOST_PADDING
    }

    /// The text of the body alone, with `scope` before each label that it defines.
    pub fn as_routine(&self, scope: &str) -> String {
        let defined: HashSet<&Label> = self.body.iter().filter_map(Line::defined_label).collect();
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

    /// The registers that the function saves and restores.
    fn saved(&self) -> BTreeSet<X> {
        match self.saving {
            Saving::All => S.into_iter().chain([RA]).collect(),
            Saving::Nothing => BTreeSet::new(),
            Saving::Written => self.written_callee_saved(),
        }
    }

    /// The registers that the body writes although its caller needs them, among them the return address.
    fn written_callee_saved(&self) -> BTreeSet<X> {
        let mut registers = BTreeSet::new();
        for line in &self.body {
            let Line::Inst(inst) = line else { continue };
            for written in inst.writes() {
                if let Register::Integer(register) = written
                    && (S.contains(&register) || register == RA)
                {
                    registers.insert(register);
                }
            }
        }
        registers
    }

    fn offsets(&self) -> Offsets {
        let mut starts = Vec::with_capacity(self.body.len());
        let mut end = 0;
        for line in &self.body {
            starts.push(end);
            end += line.most_bytes();
        }
        Offsets { starts, end }
    }

    fn print_body(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let starts = self.offsets().starts;
        let mut label_offsets: HashMap<&Label, usize> = HashMap::new();
        for (line, &offset) in self.body.iter().zip(&starts) {
            if let Some(label) = line.defined_label() {
                label_offsets.insert(label, offset);
            }
        }
        for (line, &offset) in self.body.iter().zip(&starts) {
            let distance_to = |target: &Label| label_offsets[target].abs_diff(offset);
            match line {
                // LLVM before version 17 does not lengthen a branch by itself.
                Line::Inst(Inst::Branch(condition, a, b, target)) if distance_to(target) > BRANCH_REACH => {
                    let past = Label(format!("{}past_{offset}", self.scope));
                    let skip = Inst::Branch(condition.inverse(), *a, *b, past.clone());
                    let jump = if distance_to(target) <= JUMP_REACH {
                        Inst::Jump(target.clone())
                    } else {
                        // Only the loop around a whole kernel is this long, and no temporary is live there.
                        Inst::FarJump(target.clone(), T[0])
                    };
                    writeln!(f, "    {skip}\n    {jump}\n{past}:")?;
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

/// The stack in which a function keeps the registers that it saves.
struct SaveArea {
    /// Each register, with its offset from the stack pointer.
    slots: Vec<(X, i64)>,
    bytes: i64,
}

impl SaveArea {
    fn new(saved: BTreeSet<X>) -> Self {
        let bytes = (SLOT_BYTES * saved.len()).next_multiple_of(STACK_ALIGNMENT) as i64;
        Self { slots: saved.into_iter().zip((0..).step_by(SLOT_BYTES)).collect(), bytes }
    }

    fn print_prologue(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.bytes > 0 {
            writeln!(f, "    {}\n    .cfi_def_cfa_offset {}", Inst::Addi(SP, SP, -self.bytes), self.bytes)?;
        }
        for &(register, offset) in &self.slots {
            writeln!(f, "    {}", Inst::Save(register, Address(offset, SP)))?;
        }
        for (register, offset) in &self.slots {
            writeln!(f, "    .cfi_offset {register}, {}", offset - self.bytes)?;
        }
        Ok(())
    }

    fn print_epilogue(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &(register, offset) in &self.slots {
            writeln!(f, "    {}", Inst::Restore(register, Address(offset, SP)))?;
        }
        for (register, _) in &self.slots {
            writeln!(f, "    .cfi_restore {register}")?;
        }
        if self.bytes > 0 {
            writeln!(f, "    {}\n    .cfi_def_cfa_offset 0", Inst::Addi(SP, SP, self.bytes))?;
        }
        writeln!(f, "    {}", Inst::Ret)
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let symbol = &self.symbol;
        writeln!(f, "    .globl {symbol}\n    .type {symbol}, @function\n    .p2align 2")?;
        writeln!(f, "{symbol}:\n    .cfi_startproc")?;
        if let Some(LocalEntry { label, skipped }) = &self.entry {
            if let Some(inst) = skipped {
                writeln!(f, "    {inst}")?;
            }
            writeln!(f, "{label}:")?;
        }
        let save_area = SaveArea::new(self.saved());
        save_area.print_prologue(f)?;
        self.print_body(f)?;
        save_area.print_epilogue(f)?;
        writeln!(f, "    .cfi_endproc\n    .size {symbol}, . - {symbol}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_saves_the_callee_saved_registers_that_it_writes() {
        let mut function = Function::new("f".to_owned());
        function.extend([Inst::Mv(S[1], S[2]), Inst::Sw(S[3], Address(0, SP)), Inst::Li(T[0], 1)]);
        assert_eq!(function.saved(), [S[1]].into());
        function.push(Inst::Call("other".into()));
        assert_eq!(function.saved(), [S[1], RA].into());
    }

    #[test]
    fn a_branch_that_might_not_reach_becomes_a_jump() {
        let loop_of = |instructions: usize| {
            let mut routine = Function::routine();
            routine.label("top");
            routine.extend(vec![Inst::Li(T[0], 0); instructions]);
            routine.push(Inst::Branch(Condition::NotEqual, T[0], ZERO, "top".into()));
            routine.as_routine("")
        };
        let longest = BRANCH_REACH / INSTRUCTION_BYTES;
        assert!(loop_of(longest).ends_with("bnez      t0, .Ltop\n"));
        assert!(loop_of(longest + 1).ends_with("beqz      t0, .Lpast_4092\n    j         .Ltop\n.Lpast_4092:\n"));
    }
}
