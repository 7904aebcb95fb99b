//! The mnemonics of MSE, Snitch and SCG. An assembler knows them as macros, but the simulator reads them as they are.

use crate::check::sim::instruction::{DoubleOp, MseOp, Rotation, ScgOp, SnitchOp};
use crate::check::sim::operands::OperandParser;
use crate::check::sim::registers::ZERO;
use crate::error::Result;

/// The control register whose lowest bit turns Snitch's streams on.
const STREAMS_CSR: &str = "0x7c0";

pub(super) fn parse_mse(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<MseOp>> {
    Ok(Some(match mnemonic {
        "ml" | "ms" | "mls" | "mss" => {
            let tile = operands.matrix()?;
            let base = operands.integer()?;
            let stride = if matches!(mnemonic, "mls" | "mss") { Some(operands.integer()?) } else { None };
            MseOp::Transfer { is_store: mnemonic.starts_with("ms"), tile, base, stride }
        }
        "mmvxmu" => MseOp::Fill { md: operands.matrix()?, rs: operands.integer()? },
        "mzero" => MseOp::Fill { md: operands.matrix()?, rs: ZERO },
        "mmacf" => MseOp::Mac { md: operands.matrix()?, ms1: operands.matrix()?, ms2: operands.matrix()? },
        "maddf" => MseOp::Add { md: operands.matrix()?, ms1: operands.matrix()?, ms2: operands.matrix()? },
        "msubf" => MseOp::Subtract { md: operands.matrix()?, ms1: operands.matrix()?, ms2: operands.matrix()? },
        "mmkset" => {
            let ms = operands.matrix()?;
            // The only pattern is 2:4.
            operands.exactly(2)?;
            operands.exactly(4)?;
            MseOp::SetMask { ms }
        }
        "mmkshift" => MseOp::ShiftMask { bytes: operands.number(0..=1023)? as u16 },
        "mmksp" => MseOp::Spread { first: operands.matrix()?, second: operands.matrix()? },
        _ => return Ok(None),
    }))
}

pub(super) fn parse_snitch(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<SnitchOp>> {
    Ok(Some(match mnemonic {
        "scfgwi" => {
            let rs = operands.integer()?;
            // The immediate is 32 times the register's number, plus the stream's.
            let place = operands.number(0..=1023)?;
            SnitchOp::Configure { rs, register: (place / 32) as u8, stream: (place % 32) as u8 }
        }
        "scfgri" => {
            let rd = operands.integer()?;
            let stream = operands.number(0..=SnitchOp::STREAMS as i64 - 1)? as u8;
            SnitchOp::Status { rd, stream }
        }
        "csrsi" | "csrci" => {
            operands.keyword(STREAMS_CSR)?;
            operands.exactly(1)?;
            SnitchOp::Redirect { is_on: mnemonic == "csrsi" }
        }
        "frep.o" => {
            let more_passes = operands.integer()?;
            // The simulator repeats only single instructions.
            operands.exactly(1)?;
            let period = operands.number(0..=7)? as u8 + 1;
            let mask = operands.number(0..=15)? as u8;
            SnitchOp::Repeat { more_passes, rotation: Rotation { period, mask } }
        }
        "fadd.d" => double_arithmetic(DoubleOp::Add, operands)?,
        "fmul.d" => double_arithmetic(DoubleOp::Multiply, operands)?,
        "fmadd.d" => double_arithmetic(DoubleOp::MultiplyAdd, operands)?,
        "snitch_wait" => SnitchOp::Wait { spare: operands.integer()? },
        "snitch_move" => SnitchOp::Move,
        _ => return Ok(None),
    }))
}

fn double_arithmetic(op: DoubleOp, operands: &mut OperandParser<'_>) -> Result<SnitchOp> {
    let rd = operands.float()?;
    let rs1 = operands.float()?;
    let rs2 = operands.float()?;
    let rs3 = if op == DoubleOp::MultiplyAdd { operands.float()? } else { 0 };
    Ok(SnitchOp::Compute { op, registers: [rd, rs1, rs2, rs3] })
}

pub(super) fn parse_scg(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<ScgOp>> {
    Ok(Some(match mnemonic {
        "scg.ldvalidx" => ScgOp::LoadRecord {
            values: scg_register(operands)?,
            columns: scg_register(operands)?,
            address: operands.integer()?,
        },
        "scg.vsmv" => {
            ScgOp::Extract { rd: operands.integer()?, source: scg_register(operands)?, lane: scg_lane(operands)? }
        }
        "scg.ldprf" => {
            let vd = scg_register(operands)?;
            let address = operands.integer()?;
            let _prefetched = operands.integer()?;
            ScgOp::Load { vd, address }
        }
        "scg.vsmul" => ScgOp::Multiply {
            vd: scg_register(operands)?,
            scalars: scg_register(operands)?,
            vector: scg_register(operands)?,
            lane: scg_lane(operands)?,
        },
        "scg.stps" => ScgOp::Park { source: scg_register(operands)?, slot: operands.integer()? },
        "scg.merge" => {
            ScgOp::Merge { sum: operands.integer()?, first: operands.integer()?, second: operands.integer()? }
        }
        "scg.stres" => ScgOp::Store { address: operands.integer()?, slot: operands.integer()? },
        _ => return Ok(None),
    }))
}

fn scg_register(operands: &mut OperandParser<'_>) -> Result<usize> {
    operands.one_of(&[("v0", 0), ("v1", 1), ("v2", 2), ("v3", 3)])
}

fn scg_lane(operands: &mut OperandParser<'_>) -> Result<usize> {
    Ok(operands.number(0..=ScgOp::LANES as i64 - 1)? as usize)
}
