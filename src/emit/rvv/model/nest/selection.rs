//! Which vector instruction does each of a nest's binary operations, wherever its operands are.
//!
//! RVV has separate instructions for floats and for integers, and for a second operand that is a vector or a scalar.
//! Using a scalar where it is saves copying it into a vector. But a scalar can only be an instruction's second operand,
//! so `scalar OP vector` needs an operation that commutes or has a reversed instruction, and some have neither.

use crate::emit::riscv::Inst::{self, *};
use crate::emit::riscv::registers::{F, Register, V, X};
use crate::lower::loops::{BinaryOp, ValueKind};

/// An instruction whose operands are three vectors: the result, and two others.
pub(super) type VectorOpcode = fn(V, V, V) -> Inst;

/// The instructions for one operation. `S` is the kind of register that holds a scalar operand.
struct Opcodes<S> {
    /// For `vector OP vector`.
    vectors: VectorOpcode,
    /// For `vector OP scalar`.
    scalar_second: fn(V, V, S) -> Inst,
    /// For `scalar OP vector`, if there is one. It too takes the vector as its first operand.
    scalar_first: Option<fn(V, V, S) -> Inst>,
}

impl<S> Opcodes<S> {
    fn commutative(vectors: VectorOpcode, scalar: fn(V, V, S) -> Inst) -> Self {
        Self { vectors, scalar_second: scalar, scalar_first: Some(scalar) }
    }

    fn reversible(vectors: VectorOpcode, scalar_second: fn(V, V, S) -> Inst, reversed: fn(V, V, S) -> Inst) -> Self {
        Self { vectors, scalar_second, scalar_first: Some(reversed) }
    }

    fn one_way(vectors: VectorOpcode, scalar_second: fn(V, V, S) -> Inst) -> Self {
        Self { vectors, scalar_second, scalar_first: None }
    }
}

fn for_floats(op: BinaryOp) -> Opcodes<F> {
    match op {
        BinaryOp::Add => Opcodes::commutative(VfaddVv, VfaddVf),
        BinaryOp::Sub => Opcodes::reversible(VfsubVv, VfsubVf, VfrsubVf),
        BinaryOp::Mul => Opcodes::commutative(VfmulVv, VfmulVf),
        BinaryOp::Div => Opcodes::reversible(VfdivVv, VfdivVf, VfrdivVf),
        BinaryOp::Max => Opcodes::commutative(VfmaxVv, VfmaxVf),
        BinaryOp::Min => Opcodes::commutative(VfminVv, VfminVf),
        BinaryOp::CopySign => Opcodes::one_way(VfsgnjVv, VfsgnjVf),
        BinaryOp::Equal => Opcodes::commutative(VmfeqVv, VmfeqVf),
        BinaryOp::NotEqual => Opcodes::commutative(VmfneVv, VmfneVf),
        BinaryOp::Less => Opcodes::reversible(VmfltVv, VmfltVf, VmfgtVf),
        BinaryOp::LessOrEqual => Opcodes::reversible(VmfleVv, VmfleVf, VmfgeVf),
        _ => unreachable!("{op:?} takes integers"),
    }
}

fn for_integers(op: BinaryOp) -> Opcodes<X> {
    match op {
        BinaryOp::Add => Opcodes::commutative(VaddVv, VaddVx),
        BinaryOp::Sub => Opcodes::reversible(VsubVv, VsubVx, VrsubVx),
        BinaryOp::Mul => Opcodes::commutative(VmulVv, VmulVx),
        BinaryOp::MulHigh => Opcodes::commutative(VmulhVv, VmulhVx),
        BinaryOp::Div => Opcodes::one_way(VdivVv, VdivVx),
        BinaryOp::DivUnsigned => Opcodes::one_way(VdivuVv, VdivuVx),
        BinaryOp::Max => Opcodes::commutative(VmaxVv, VmaxVx),
        BinaryOp::Min => Opcodes::commutative(VminVv, VminVx),
        BinaryOp::And => Opcodes::commutative(VandVv, VandVx),
        BinaryOp::Or => Opcodes::commutative(VorVv, VorVx),
        BinaryOp::Xor => Opcodes::commutative(VxorVv, VxorVx),
        BinaryOp::ShiftLeft => Opcodes::one_way(VsllVv, VsllVx),
        BinaryOp::ShiftRight => Opcodes::one_way(VsraVv, VsraVx),
        BinaryOp::Equal => Opcodes::commutative(VmseqVv, VmseqVx),
        BinaryOp::NotEqual => Opcodes::commutative(VmsneVv, VmsneVx),
        BinaryOp::Less => Opcodes::reversible(VmsltVv, VmsltVx, VmsgtVx),
        // The reverse would be `vmsge.vx`, which RVV does not have.
        BinaryOp::LessOrEqual => Opcodes::one_way(VmsleVv, VmsleVx),
        BinaryOp::CopySign => unreachable!("{op:?} takes floats"),
    }
}

/// `to = vector OP other`, on operands of this kind.
pub(super) fn vector_first(op: BinaryOp, kind: ValueKind, to: V, vector: V, other: Register) -> Inst {
    match (other, kind) {
        (Register::Vector(other), ValueKind::Float) => (for_floats(op).vectors)(to, vector, other),
        (Register::Vector(other), _) => (for_integers(op).vectors)(to, vector, other),
        (Register::Float(other), _) => (for_floats(op).scalar_second)(to, vector, other),
        _ => (for_integers(op).scalar_second)(to, vector, other.integer()),
    }
}

/// Whether one instruction does `scalar OP vector`. If not, the scalar must first be made a vector.
pub(super) fn takes_scalar_first(op: BinaryOp, kind: ValueKind) -> bool {
    if kind == ValueKind::Float {
        for_floats(op).scalar_first.is_some()
    } else {
        for_integers(op).scalar_first.is_some()
    }
}

/// `to = scalar OP vector`, for an operation that [`takes_scalar_first`].
pub(super) fn scalar_first(op: BinaryOp, to: V, scalar: Register, vector: V) -> Inst {
    let inst = match scalar {
        Register::Float(scalar) => for_floats(op).scalar_first.map(|opcode| opcode(to, vector, scalar)),
        _ => for_integers(op).scalar_first.map(|opcode| opcode(to, vector, scalar.integer())),
    };
    inst.expect("the operation takes a scalar first")
}

/// The instruction that combines two masks.
pub(super) fn mask_logic(op: BinaryOp) -> VectorOpcode {
    match op {
        BinaryOp::And => Vmand,
        BinaryOp::Or => Vmor,
        BinaryOp::Xor => Vmxor,
        _ => unreachable!("{op:?} takes no masks"),
    }
}

/// The instruction that combines the lanes of a sum, a maximum or a minimum.
///
/// RVV has none for a product, so `lower/tile/order.rs` never lets vectors run along the terms of a product.
pub(super) fn reduction(op: BinaryOp, kind: ValueKind) -> VectorOpcode {
    match (op, kind) {
        (BinaryOp::Add, ValueKind::Float) => VfredusumVs,
        (BinaryOp::Add, _) => VredsumVs,
        (BinaryOp::Max, ValueKind::Float) => VfredmaxVs,
        (BinaryOp::Max, _) => VredmaxVs,
        (BinaryOp::Min, ValueKind::Float) => VfredminVs,
        (BinaryOp::Min, _) => VredminVs,
        _ => unreachable!("{op:?} is never reduced across lanes"),
    }
}
