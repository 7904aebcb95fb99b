//! Snitch's FPU with its three streams and FREP, the instruction that repeats another, and a model of its cycles.
//!
//! The core issues one instruction a cycle, and the FPU works behind it. An operation starts once the FPU is free, its
//! registers are ready, and its streams have their words. Each stream has a port that moves one word a cycle.

mod stream;

use std::collections::VecDeque;

use super::instruction::{DoubleOp, Register, Rotation, SnitchOp};
use super::memory::Memory;
use super::registers::{FIRST_ARGUMENT, JUNK, ScalarRegisters, T0};
use crate::error::{Result, bail};
use stream::{SCRATCHPAD_BYTES, SnitchStream, StreamUse, WORD_BYTES};

/// The stream's number that configures them all at once.
const ALL_STREAMS: u8 = 31;
/// The cycles from the start of an operation to its result.
const FPU_LATENCY: f64 = 3.0;
/// The instructions that can wait for the FPU before the core stalls.
const QUEUED_INSTRUCTIONS: usize = 16;

/// A float, and the cycle from which it can be used.
#[derive(Clone, Copy)]
struct TimedValue {
    value: f64,
    ready_at: f64,
}

impl Default for TimedValue {
    /// A register holds a NaN until it is written.
    fn default() -> Self {
        Self { value: f64::NAN, ready_at: 0.0 }
    }
}

/// What a `frep.o` asks of the operation after it.
#[derive(Clone, Copy)]
struct Repetition {
    more_passes: u64,
    rotation: Rotation,
}

impl Repetition {
    const ONCE: Self = Self { more_passes: 0, rotation: Rotation { period: 1, mask: 0 } };

    /// The registers that an operation uses in this pass.
    fn rotate(self, registers: [Register; 4], pass: u64) -> [Register; 4] {
        let Rotation { period, mask } = self.rotation;
        let distance = (pass % u64::from(period)) as u8;
        std::array::from_fn(|operand| {
            let is_marked = mask >> operand & 1;
            (registers[operand] + distance * is_marked) % 32
        })
    }
}

/// The state of the FPU and its streams. Times are in cycles since the call began.
#[derive(Default)]
pub(super) struct SnitchFpu {
    registers: [TimedValue; 32],
    streams: [SnitchStream; SnitchOp::STREAMS],
    /// Whether the first registers stand for the streams.
    is_redirected: bool,
    /// The `frep.o` that waits for its operation.
    repetition: Option<Repetition>,
    /// When each of the latest instructions leaves the queue.
    queue: VecDeque<f64>,
    /// When the FPU can start another operation.
    free_at: f64,
    /// The cycles that the core has waited.
    stalled: f64,
    /// The operations that have been computed, with each pass of a repeated one.
    pub operations: u64,
    /// The bytes that DMA transfers have copied.
    pub moved_bytes: u64,
}

impl SnitchFpu {
    /// Runs an instruction. `issued` counts the core's instructions so far.
    pub fn execute(
        &mut self,
        op: SnitchOp,
        issued: u64,
        registers: &mut ScalarRegisters,
        memory: &mut Memory<'_>,
    ) -> Result<()> {
        let now = issued as f64 + self.stalled;
        if self.repetition.is_some() && !matches!(op, SnitchOp::Compute { .. }) {
            bail!("frep.o is not followed by the operation that it repeats");
        }
        match op {
            SnitchOp::Configure { rs, register, stream: chosen } => {
                for (stream, number) in self.streams.iter_mut().zip(0..) {
                    if chosen == number || chosen == ALL_STREAMS {
                        stream.configure(number, register.into(), registers.get(rs), now)?;
                    }
                }
            }
            SnitchOp::Status { rd, stream } => registers.set(rd, self.streams[usize::from(stream)].status(now)),
            SnitchOp::Redirect { is_on } => {
                if !is_on && self.streams.iter().any(SnitchStream::has_words_left) {
                    bail!("the streams are turned off with a job unfinished");
                }
                self.is_redirected = is_on;
            }
            SnitchOp::Repeat { more_passes, rotation } => {
                self.repetition = Some(Repetition { more_passes: registers.get(more_passes), rotation });
            }
            SnitchOp::Compute { op, registers: operands } => {
                let repetition = self.repetition.take().unwrap_or(Repetition::ONCE);
                let more_passes = repetition.more_passes;
                if more_passes > SCRATCHPAD_BYTES {
                    bail!("frep.o repeats {more_passes} times, far more than the scratchpad has words");
                }
                for pass in 0..=more_passes {
                    self.compute(op, repetition.rotate(operands, pass), now, memory)?;
                }
                self.enqueue(now);
            }
            SnitchOp::Wait { spare } => {
                self.stalled += (self.free_at + FPU_LATENCY - now).max(0.0);
                registers.set(spare, JUNK);
            }
            SnitchOp::Move => self.transfer(registers, memory)?,
        }
        Ok(())
    }

    /// Queues the instruction that was just computed. If the queue is full, the core waits for the oldest to leave.
    fn enqueue(&mut self, now: f64) {
        self.queue.push_back(self.free_at);
        if self.queue.len() > QUEUED_INSTRUCTIONS
            && let Some(leaves_at) = self.queue.pop_front()
        {
            self.stalled += (leaves_at - now).max(0.0);
        }
    }

    /// Computes one pass of an operation that the core issued at `now`.
    fn compute(&mut self, op: DoubleOp, operands: [Register; 4], now: f64, memory: &mut Memory<'_>) -> Result<()> {
        let [rd, rs1, rs2, rs3] = operands;
        let wanted_at = self.free_at.max(now);
        let a = self.read(rs1, wanted_at, memory)?;
        let b = self.read(rs2, wanted_at, memory)?;
        let mut start = wanted_at.max(a.ready_at).max(b.ready_at);
        let value = match op {
            DoubleOp::Add => a.value + b.value,
            DoubleOp::Multiply => a.value * b.value,
            DoubleOp::MultiplyAdd => {
                let addend = self.read(rs3, wanted_at, memory)?;
                start = start.max(addend.ready_at);
                a.value.mul_add(b.value, addend.value)
            }
        };
        self.free_at = start + 1.0;
        self.operations += 1;
        self.write(rd, TimedValue { value, ready_at: start + FPU_LATENCY }, memory)
    }

    /// The stream that a register stands for, if any.
    fn stream_of(&mut self, register: Register) -> Option<&mut SnitchStream> {
        if self.is_redirected { self.streams.get_mut(usize::from(register)) } else { None }
    }

    /// Reads a register, or the next word of its stream.
    #[inline(always)]
    fn read(&mut self, register: Register, wanted_at: f64, memory: &mut Memory<'_>) -> Result<TimedValue> {
        let Some(stream) = self.stream_of(register) else { return Ok(self.registers[usize::from(register)]) };
        let address = stream.advance(StreamUse::Read, wanted_at, memory)?;
        let value = f64::from_bits(memory.load_number(address, WORD_BYTES as u8)?);
        Ok(TimedValue { value, ready_at: stream.clock() })
    }

    /// Writes a register, or the next word of its stream.
    fn write(&mut self, register: Register, result: TimedValue, memory: &mut Memory<'_>) -> Result<()> {
        if let Some(stream) = self.stream_of(register) {
            let address = stream.advance(StreamUse::Write, result.ready_at, memory)?;
            memory.store(address, &result.value.to_le_bytes())?;
        } else {
            self.registers[usize::from(register)] = result;
        }
        Ok(())
    }

    /// Copies a4 words from a2 to a0, with the strides in a3 and a1, and clobbers what `snitch_move` may.
    fn transfer(&mut self, registers: &mut ScalarRegisters, memory: &mut Memory<'_>) -> Result<()> {
        let argument = |number: u8| registers.get(FIRST_ARGUMENT + number);
        let to = argument(0);
        let to_stride = argument(1);
        let from = argument(2);
        let from_stride = argument(3);
        let count = argument(4);
        if !(1..=SCRATCHPAD_BYTES / WORD_BYTES).contains(&count) {
            bail!("a transfer has {count} words");
        }
        for index in 0..count {
            let word = memory.load_number(from.wrapping_add(index.wrapping_mul(from_stride)), WORD_BYTES as u8)?;
            memory.store(to.wrapping_add(index.wrapping_mul(to_stride)), &word.to_le_bytes())?;
        }
        self.moved_bytes += count * WORD_BYTES;
        for clobbered in [FIRST_ARGUMENT, FIRST_ARGUMENT + 2, FIRST_ARGUMENT + 4, T0] {
            registers.set(clobbered, JUNK);
        }
        Ok(())
    }

    /// The cycles of a call that ends after `issued` instructions.
    pub fn cycles(&self, issued: u64) -> u64 {
        (issued as f64 + self.stalled).max(self.free_at).ceil() as u64
    }
}
