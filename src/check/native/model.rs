//! Calls a whole model that was compiled to C, through the driver in `model.c`.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::process::{Child, Stdio};

use bytemuck::{Pod, Zeroable};

use super::Executable;
use crate::check::sim::{Executor, ModelMemory};
use crate::error::{Context, Result, bail};

/// The time that any call may take.
const LEAST_SECONDS: u64 = 20;
/// A call may take a second more for so many of the instructions that it is allowed.
const INSTRUCTIONS_PER_SECOND: u64 = 1 << 28;

/// The bytes of a model's memory, which the driver writes when it starts.
#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct MemorySizes {
    inputs: u64,
    outputs_and_arena: u64,
}

impl MemorySizes {
    fn of(memory: &ModelMemory) -> Self {
        let total = |tensors: &[Vec<u8>]| tensors.iter().map(|tensor| tensor.len() as u64).sum::<u64>();
        Self { inputs: total(&memory.inputs), outputs_and_arena: total(&memory.outputs) + memory.arena.len() as u64 }
    }
}

/// The head of a call, which the model's memory follows. Its layout must match the struct in `model.c`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ModelRequest {
    /// 1 to run the whole model, and 0 to run the steps `first..end`.
    is_whole: u64,
    first: u64,
    end: u64,
    most_seconds: u64,
}

/// A model's C, built with its driver.
pub(crate) struct NativeModel(Executable);

/// The model's program, which stays running between calls.
pub(crate) struct NativeProcess {
    child: Child,
    /// The sizes that the code was built with.
    sizes: MemorySizes,
    /// How long a call may take before the driver ends itself.
    most_seconds: u64,
}

impl NativeModel {
    /// Builds the folder's `NAME.c`. Gives `None` if there is no compiler.
    pub fn build(folder: &Path, name: &str) -> Result<Option<Self>> {
        let defines = [format!("SYMBOL=spc_{name}"), format!("MACROS=SPC_{}", name.to_ascii_uppercase())];
        Ok(Executable::build(folder, name, include_str!("model.c"), &defines)?.map(Self))
    }

    /// Starts the program. A call that takes far longer than `most_instructions` would is taken to be endless.
    pub fn start(&self, most_instructions: u64) -> Result<NativeProcess> {
        let mut command = self.0.command();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let child = command.spawn().at("cannot run the C code")?;
        let most_seconds = LEAST_SECONDS + most_instructions / INSTRUCTIONS_PER_SECOND;
        let mut process = NativeProcess { child, sizes: MemorySizes::default(), most_seconds };
        let mut sizes = MemorySizes::default();
        let greeting = process.receive(bytemuck::bytes_of_mut(&mut sizes));
        process.unless_ended(greeting)?;
        process.sizes = sizes;
        Ok(process)
    }
}

impl NativeProcess {
    fn receive(&mut self, part: &mut [u8]) -> io::Result<()> {
        self.child.stdout.as_mut().expect("it was piped").read_exact(part)
    }

    /// Sends a request and all the memory, and reads back the outputs and the arena. Returns the model's status.
    fn call(&mut self, request: ModelRequest, memory: &mut ModelMemory) -> io::Result<i32> {
        let pipe = self.child.stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        pipe.write_all(bytemuck::bytes_of(&request))?;
        for part in memory.inputs.iter().chain(&memory.outputs).chain([&memory.arena]) {
            pipe.write_all(part)?;
        }
        let mut status = 0;
        self.receive(bytemuck::bytes_of_mut(&mut status))?;
        for part in memory.outputs.iter_mut().chain([&mut memory.arena]) {
            self.receive(part)?;
        }
        Ok(status)
    }

    /// Turns the failure of a pipe into an error that says how the program ended, since nothing else makes one fail.
    fn unless_ended<T>(&mut self, outcome: io::Result<T>) -> Result<T> {
        match outcome {
            Ok(value) => Ok(value),
            Err(_) => bail!("the C code ended with {}", self.child.wait()?),
        }
    }
}

impl Executor for NativeProcess {
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32> {
        if self.sizes != MemorySizes::of(memory) {
            bail!("the C code has other sizes than the manifest says");
        }
        let most_seconds = self.most_seconds;
        let request = match steps {
            Some(steps) => ModelRequest { is_whole: 0, first: steps.start as u64, end: steps.end as u64, most_seconds },
            None => ModelRequest { is_whole: 1, first: 0, end: 0, most_seconds },
        };
        let outcome = self.call(request, memory);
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
