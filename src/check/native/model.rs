//! Calls a whole model that was compiled to C.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::process::{Child, Stdio};

use super::Executable;
use crate::check::sim::{Executor, ModelMemory};
use crate::error::{Context, Result, bail};

/// A call may take this long, and a second more for so many of the instructions that it is allowed.
const LEAST_SECONDS: u64 = 20;
const INSTRUCTIONS_PER_SECOND: u64 = 1 << 28;

pub(crate) struct NativeModel(Executable);

/// The model's program, which stays running between calls.
pub(crate) struct NativeProcess {
    child: Child,
    /// The bytes of the inputs, and those of the outputs and the arena, as the code has them.
    bytes: [u64; 2],
    most_seconds: u64,
}

impl NativeModel {
    /// Gives `None` if there is no compiler.
    pub fn build(folder: &Path, name: &str) -> Result<Option<Self>> {
        let defines = [format!("SYMBOL=spc_{name}"), format!("MACROS=SPC_{}", name.to_ascii_uppercase())];
        Ok(Executable::build(folder, name, include_str!("model.c"), &defines)?.map(Self))
    }

    /// A call that takes far longer than `most_instructions` would is taken to be endless.
    pub fn start(&self, most_instructions: u64) -> Result<NativeProcess> {
        let mut command = self.0.command();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let child = command.spawn().at("cannot run the C code")?;
        let most_seconds = LEAST_SECONDS + most_instructions / INSTRUCTIONS_PER_SECOND;
        let mut process = NativeProcess { child, bytes: [0; 2], most_seconds };
        let mut bytes = [0; 2];
        let greeting = process.receive(bytemuck::bytes_of_mut(&mut bytes));
        process.unless_ended(greeting)?;
        process.bytes = bytes;
        Ok(process)
    }
}

impl NativeProcess {
    fn receive(&mut self, part: &mut [u8]) -> io::Result<()> {
        self.child.stdout.as_mut().expect("it was piped").read_exact(part)
    }

    fn call(&mut self, call: [u64; 4], memory: &mut ModelMemory) -> io::Result<i32> {
        let request = self.child.stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        request.write_all(bytemuck::bytes_of(&call))?;
        for part in memory.inputs.iter().chain(&memory.outputs).chain([&memory.arena]) {
            request.write_all(part)?;
        }
        let mut status = 0;
        self.receive(bytemuck::bytes_of_mut(&mut status))?;
        for part in memory.outputs.iter_mut().chain([&mut memory.arena]) {
            self.receive(part)?;
        }
        Ok(status)
    }

    /// A pipe to the program fails only when that has ended.
    fn unless_ended<T>(&mut self, outcome: io::Result<T>) -> Result<T> {
        match outcome {
            Ok(value) => Ok(value),
            Err(_) => bail!("the C code ended with {}", self.child.wait()?),
        }
    }
}

impl Executor for NativeProcess {
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32> {
        let total = |parts: &[Vec<u8>]| parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if self.bytes != [total(&memory.inputs), total(&memory.outputs) + memory.arena.len() as u64] {
            bail!("the C code has other sizes than the manifest says");
        }
        let call = match steps {
            Some(steps) => [0, steps.start as u64, steps.end as u64, self.most_seconds],
            None => [1, 0, 0, self.most_seconds],
        };
        let outcome = self.call(call, memory);
        self.unless_ended(outcome)
    }
}

impl Drop for NativeProcess {
    fn drop(&mut self) {
        // Neither can fail in a way that matters: the program has no work left, and may have ended already.
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
