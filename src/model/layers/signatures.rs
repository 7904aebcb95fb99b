//! The operators that multiply by weights, and where each has its operands.
//!
//! Those of the domain `com.microsoft` are what ONNX Runtime's optimisers and quantisers write. Their rows follow the
//! schemas that ONNX Runtime registers.

/// How an operator reads its weights.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// Either operand may be the weights, or a batch of them.
    MatMul,
    /// The same, with the attributes `alpha`, `transA`, `transB`, `transBatchA` and `transBatchB`.
    FusedMatMul,
    /// Two matrices, with `alpha`, `beta`, `transA` and `transB`.
    Gemm,
    /// [O, C, kernel...]
    Conv,
    /// [O, kernel..., C]
    ConvChannelsLast,
    /// [C, O, kernel...]
    ConvTranspose,
    Einsum,
    /// Inputs 1 and 2 are [directions, gates x hidden, K].
    Recurrent,
    /// The same with the last two axes swapped, and quantised.
    QuantisedRecurrent,
    /// [M, blocks, levels of a block]
    Blocks,
}

/// The inputs that make up one operand.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub value: usize,
    pub scale: Option<usize>,
    pub zero_point: Option<usize>,
}

#[derive(Clone, Copy)]
pub(super) enum Bias {
    None,
    Real(usize),
    /// In units of the two operands' scales.
    Levels(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub form: Form,
    /// The left operand, and the right.
    pub slots: [Slot; 2],
    pub bias: Bias,
    /// Its output is the product itself, so a constant that the next node adds is a bias.
    pub is_linear: bool,
}

const fn plain(value: usize) -> Slot {
    Slot { value, scale: None, zero_point: None }
}

const fn shifted(value: usize, zero_point: usize) -> Slot {
    Slot { zero_point: Some(zero_point), ..plain(value) }
}

const fn quantised(value: usize, scale: usize, zero_point: usize) -> Slot {
    Slot { scale: Some(scale), ..shifted(value, zero_point) }
}

const PLAIN: [Slot; 2] = [plain(0), plain(1)];
const SHIFTED: [Slot; 2] = [shifted(0, 2), shifted(1, 3)];
const QLINEAR: [Slot; 2] = [quantised(0, 1, 2), quantised(3, 4, 5)];

pub(super) fn signature(kind: &str) -> Option<Signature> {
    use Bias::{Levels, Real};
    use Form::*;
    let linear = |form, slots, bias| Signature { form, slots, bias, is_linear: true };
    let fused = |form, slots, bias| Signature { form, slots, bias, is_linear: false };
    let Some(name) = kind.strip_prefix("com.microsoft.") else {
        return Some(match kind {
            "MatMul" => linear(MatMul, PLAIN, Bias::None),
            "MatMulInteger" => linear(MatMul, SHIFTED, Bias::None),
            "QLinearMatMul" => fused(MatMul, QLINEAR, Bias::None),
            "Gemm" => linear(Gemm, PLAIN, Real(2)),
            "Conv" => linear(Conv, PLAIN, Real(2)),
            "ConvInteger" => linear(Conv, SHIFTED, Bias::None),
            "QLinearConv" => fused(Conv, QLINEAR, Levels(8)),
            "ConvTranspose" => fused(ConvTranspose, PLAIN, Bias::None),
            "Einsum" => linear(Einsum, PLAIN, Bias::None),
            "LSTM" | "GRU" | "RNN" => fused(Recurrent, [plain(1), plain(2)], Real(3)),
            _ => return None,
        });
    };
    Some(match name {
        "FusedMatMul" | "TransposeMatMul" => linear(FusedMatMul, PLAIN, Bias::None),
        "FusedMatMulActivation" => fused(FusedMatMul, PLAIN, Bias::None),
        "MatMulInteger16" => fused(MatMul, PLAIN, Bias::None),
        "DynamicQuantizeMatMul" => linear(MatMul, [plain(0), quantised(1, 2, 3)], Real(4)),
        "MatMulIntegerToFloat" => linear(MatMul, [quantised(0, 2, 4), quantised(1, 3, 5)], Real(6)),
        "MatMulNBits" => linear(Blocks, [plain(0), quantised(1, 2, 3)], Real(5)),
        "FusedGemm" => fused(Gemm, PLAIN, Real(2)),
        "QGemm" => fused(Gemm, QLINEAR, Levels(6)),
        "GemmFastGelu" | "Attention" | "PackedAttention" | "DecoderMaskedSelfAttention" => {
            fused(MatMul, PLAIN, Real(2))
        }
        "QAttention" => fused(MatMul, [quantised(0, 3, 6), quantised(1, 4, 7)], Real(2)),
        "FusedConv" | "NhwcFusedConv" => fused(Conv, PLAIN, Real(2)),
        "NhwcConv" => fused(ConvChannelsLast, PLAIN, Real(2)),
        "QLinearConv" => fused(Conv, QLINEAR, Levels(8)),
        "ConvTransposeWithDynamicPads" => fused(ConvTranspose, PLAIN, Bias::None),
        "DynamicQuantizeLSTM" => fused(QuantisedRecurrent, [quantised(1, 8, 9), quantised(2, 10, 11)], Real(3)),
        _ => return None,
    })
}

/// Whether it is one of ONNX's own MatMuls, Gemms, Convs or recurrent operators.
pub(in crate::model) fn is_basic_product(kind: &str) -> bool {
    let is_basic = |signature: Signature| !matches!(signature.form, Form::Einsum | Form::ConvTranspose);
    !kind.contains('.') && signature(kind).is_some_and(is_basic)
}

/// Whether an operator with no signature may multiply by its constants all the same.
pub(super) fn may_hide_product(kind: &str) -> bool {
    const WORDS: [&str; 8] = ["MatMul", "Gemm", "Conv", "LSTM", "MoE", "DecoderAttention", "Longformer", "QOrdered"];
    let is_foreign = kind.contains('.') && !kind.starts_with("com.microsoft.") && !kind.starts_with("spc.");
    is_foreign || WORDS.iter().any(|word| kind.contains(word))
}
