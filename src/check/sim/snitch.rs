//! Snitch's FPU with its three streams and FREP, and a model of its cycles.
//!
//! The core issues one instruction a cycle, and the FPU works behind it. An operation starts once the FPU is free, its
//! registers are ready, and its streams have their words. Each stream has a port that moves one word a cycle.

use std::collections::VecDeque;

use super::instruction::Register;
use super::memory::{Memory, Region};
use super::operands::Operands;
use super::scalar::{FIRST_ARGUMENT, JUNK, Registers};
use crate::error::{Result, bail};

const SCRATCHPAD_BYTES: u64 = 128 << 10;
const WORD: u64 = size_of::<f64>() as u64;
const STREAMS: usize = 3;
const ALL_STREAMS: u16 = 31;
const FPU_LATENCY: f64 = 3.0;
/// The instructions that can wait for the FPU, and the words that a stream fetches ahead.
const QUEUED_INSTRUCTIONS: usize = 16;
const WORDS_AHEAD: f64 = 4.0;
/// From the start of a job to its first word.
const STREAM_LATENCY: f64 = 4.0;

/// A stream's configuration registers.
const STATUS: usize = 0;
const REPEAT: usize = 1;
const BOUND: usize = 2;
const STRIDE: usize = 6;
const INDEX_SETUP: usize = 10;
const INDEX_BASE: usize = 11;
const GATHER: usize = 16;
const SCATTER: usize = 20;
const READ: usize = 24;
const WRITE: usize = 28;
const DONE: u64 = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    /// These two take 32 times the register's number, plus the stream's.
    Configure(Register, u16),
    Status(Register, u16),
    Redirect(bool),
    Repeat {
        passes: Register,
        rotated: u8,
        mask: u8,
    },
    /// With the registers `rd`, `rs1`, `rs2` and `rs3`.
    Double(Double, [Register; 4]),
    /// The core waits for the FPU.
    Wait(Register),
    /// A DMA transfer, as `snitch.inc` describes it.
    Move,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Double {
    Add,
    Multiply,
    MultiplyAdd,
}

pub(super) fn parse(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Op>> {
    Ok(Some(match mnemonic {
        "scfgwi" => Op::Configure(o.integer()?, o.number(0..=1023)? as u16),
        "scfgri" => Op::Status(o.integer()?, o.number(0..=STREAMS as i64 - 1)? as u16),
        "csrsi" | "csrci" => {
            let _ = (o.one_of(&[("0x7c0", ())])?, o.number(1..=1)?);
            Op::Redirect(mnemonic == "csrsi")
        }
        "frep.o" => {
            let passes = o.integer()?;
            let _length = o.number(1..=1)?;
            Op::Repeat { passes, rotated: o.number(0..=7)? as u8 + 1, mask: o.number(0..=15)? as u8 }
        }
        "fadd.d" => Op::Double(Double::Add, [o.float()?, o.float()?, o.float()?, 0]),
        "fmul.d" => Op::Double(Double::Multiply, [o.float()?, o.float()?, o.float()?, 0]),
        "fmadd.d" => Op::Double(Double::MultiplyAdd, [o.float()?, o.float()?, o.float()?, o.float()?]),
        "snitch_wait" => Op::Wait(o.integer()?),
        "snitch_move" => Op::Move,
        _ => return Ok(None),
    }))
}

#[derive(Clone, Copy, Default)]
struct Job {
    /// To the next word, or to the next index.
    pointer: u64,
    left: u64,
    stride: u64,
    /// The bytes of an index, how far it is shifted, and what it is added to.
    indirection: Option<(u8, u64, u64)>,
    is_write: bool,
    /// When its port has moved the words so far.
    clock: f64,
}

#[derive(Default)]
struct Stream {
    settings: [u64; GATHER],
    job: Job,
}

#[derive(Default)]
pub(super) struct Fpu {
    /// Each register once it is written, and when that value is ready.
    registers: [Option<(f64, f64)>; 32],
    streams: [Stream; STREAMS],
    is_redirected: bool,
    repeat: Option<(u64, u8, u8)>,
    /// When each of the latest instructions leaves the queue.
    queue: VecDeque<f64>,
    free_at: f64,
    /// The cycles that the core has waited.
    stalled: f64,
    pub operations: u64,
    pub moved_bytes: u64,
}

fn in_scratchpad(address: u64) -> Result<u64> {
    if address.wrapping_sub(Region::Workspace.base()) >= SCRATCHPAD_BYTES {
        bail!("a stream reaches outside the scratchpad");
    }
    Ok(address)
}

impl Stream {
    fn configure(&mut self, register: usize, value: u64, can_index: bool, now: f64) -> Result<()> {
        if let Some(setting) = self.settings.get_mut(register) {
            *setting = value;
            return Ok(());
        }
        let is_indirect = matches!(register, GATHER | SCATTER);
        let setup = self.settings[INDEX_SETUP];
        if self.job.left > 0 {
            bail!("a stream is started with {} words of its last job left", self.job.left);
        } else if !(matches!(register, READ | WRITE) || is_indirect && can_index) || self.settings[REPEAT] != 0 {
            bail!("the simulator has plain walks of one level, and gathers and scatters on streams 0 and 1");
        }
        self.job = Job {
            pointer: value,
            left: u64::from(self.settings[BOUND] as u32) + 1,
            stride: self.settings[STRIDE],
            indirection: is_indirect.then(|| (1 << (setup & 3), setup >> 8 & 7, self.settings[INDEX_BASE])),
            is_write: matches!(register, SCATTER | WRITE),
            clock: now + STREAM_LATENCY,
        };
        Ok(())
    }

    /// The address of the next word, which is wanted at `time`. The job's clock then says when it has moved.
    fn advance(&mut self, is_write: bool, time: f64, memory: &mut Memory<'_>) -> Result<u64> {
        let job = &mut self.job;
        if job.left == 0 || job.is_write != is_write {
            bail!("a stream is {} with no such job", if is_write { "written" } else { "read" });
        }
        let pointer = in_scratchpad(job.pointer)?;
        let (address, step, words) = match job.indirection {
            Some((width, shift, base)) => {
                let offset = (memory.load_number(pointer, width)? * WORD) << shift;
                (base.wrapping_add(offset), width.into(), 1.0 + f64::from(width) / WORD as f64)
            }
            None => (pointer, job.stride, 1.0),
        };
        job.pointer = pointer.wrapping_add(step);
        job.left -= 1;
        job.clock = job.clock.max(time - WORDS_AHEAD * words) + words;
        if !address.is_multiple_of(WORD) {
            bail!("a stream's word is not aligned");
        }
        in_scratchpad(address)
    }
}

impl Fpu {
    /// `issued` counts the core's instructions so far.
    pub fn execute(&mut self, op: Op, issued: u64, registers: &mut Registers, memory: &mut Memory<'_>) -> Result<()> {
        let now = issued as f64 + self.stalled;
        if self.repeat.is_some() && !matches!(op, Op::Double(..)) {
            bail!("frep.o is not followed by the operation that it repeats");
        }
        match op {
            Op::Configure(rs, place) => {
                let register = usize::from(place / 32);
                let chosen = place % 32;
                for (stream, number) in self.streams.iter_mut().zip(0..) {
                    if chosen == number || chosen == ALL_STREAMS {
                        stream.configure(register, registers.get(rs), number < 2, now)?;
                    }
                }
            }
            Op::Status(rd, stream) => {
                let Stream { settings, job } = &self.streams[usize::from(stream)];
                registers.set(rd, settings[STATUS] | if job.left == 0 && job.clock <= now { DONE } else { 0 });
            }
            Op::Redirect(false) if self.streams.iter().any(|stream| stream.job.left > 0) => {
                bail!("the streams are turned off with a job unfinished")
            }
            Op::Redirect(is_on) => self.is_redirected = is_on,
            Op::Repeat { passes, rotated, mask } => self.repeat = Some((registers.get(passes), rotated, mask)),
            Op::Double(op, own) => {
                let (more_passes, rotated, mask) = self.repeat.take().unwrap_or((0, 1, 0));
                if more_passes > SCRATCHPAD_BYTES {
                    bail!("frep.o repeats {more_passes} times, far more than the scratchpad has words");
                }
                for pass in 0..=more_passes {
                    let turn = (pass % u64::from(rotated)) as u8;
                    self.compute(op, std::array::from_fn(|at| (own[at] + turn * (mask >> at & 1)) % 32), now, memory)?;
                }
                self.queue.push_back(self.free_at);
                if self.queue.len() > QUEUED_INSTRUCTIONS {
                    self.stalled += self.queue.pop_front().map_or(0.0, |left_at| (left_at - now).max(0.0));
                }
            }
            Op::Wait(spare) => {
                self.stalled += (self.free_at + FPU_LATENCY - now).max(0.0);
                registers.set(spare, JUNK);
            }
            Op::Move => self.transfer(registers, memory)?,
        }
        Ok(())
    }

    fn compute(
        &mut self,
        op: Double,
        [rd, sources @ ..]: [Register; 4],
        now: f64,
        memory: &mut Memory<'_>,
    ) -> Result<()> {
        let wanted_at = self.free_at.max(now);
        let mut start = wanted_at;
        let mut values = [0.0; 3];
        for (value, source) in values.iter_mut().zip(sources).take(if op == Double::MultiplyAdd { 3 } else { 2 }) {
            let (own, ready_at) = match self.streams.get_mut(usize::from(source)).filter(|_| self.is_redirected) {
                Some(stream) => {
                    let address = stream.advance(false, wanted_at, memory)?;
                    (f64::from_bits(memory.load_number(address, WORD as u8)?), stream.job.clock)
                }
                None => self.registers[usize::from(source)].unwrap_or((f64::NAN, 0.0)),
            };
            *value = own;
            start = start.max(ready_at);
        }
        let [a, b, c] = values;
        let result = match op {
            Double::Add => a + b,
            Double::Multiply => a * b,
            Double::MultiplyAdd => a.mul_add(b, c),
        };
        self.free_at = start + 1.0;
        self.operations += 1;
        match self.streams.get_mut(usize::from(rd)).filter(|_| self.is_redirected) {
            Some(stream) => {
                let address = stream.advance(true, start + FPU_LATENCY, memory)?;
                memory.store(address, &result.to_le_bytes())?;
            }
            None => self.registers[usize::from(rd)] = Some((result, start + FPU_LATENCY)),
        }
        Ok(())
    }

    fn transfer(&mut self, registers: &mut Registers, memory: &mut Memory<'_>) -> Result<()> {
        const T0: Register = 5;
        let [to, to_stride, from, from_stride, count] = [0, 1, 2, 3, 4].map(|at| registers.get(FIRST_ARGUMENT + at));
        if !(1..=SCRATCHPAD_BYTES / WORD).contains(&count) {
            bail!("a transfer has {count} words");
        }
        for number in 0..count {
            let word = memory.load_number(from.wrapping_add(number.wrapping_mul(from_stride)), WORD as u8)?;
            memory.store(to.wrapping_add(number.wrapping_mul(to_stride)), &word.to_le_bytes())?;
        }
        self.moved_bytes += count * WORD;
        for clobbered in [FIRST_ARGUMENT, FIRST_ARGUMENT + 2, FIRST_ARGUMENT + 4, T0] {
            registers.set(clobbered, JUNK);
        }
        Ok(())
    }

    pub fn cycles(&self, issued: u64) -> u64 {
        (issued as f64 + self.stalled).max(self.free_at).ceil() as u64
    }
}
