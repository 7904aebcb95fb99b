//! The operators that multiply by weights, and where each has its operands.
//!
//! Those of the domain `com.microsoft` are what ONNX Runtime's optimisers and quantisers write. Their rows follow the
//! schemas that ONNX Runtime registers.

/// How an operator reads its weights.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WeightForm {
    /// Either operand may be the weights, or a batch of them.
    MatMul,
    /// A MatMul with the attributes `alpha`, `transA`, `transB`, `transBatchA` and `transBatchB`.
    FusedMatMul,
    /// Two matrices, with `alpha`, `beta`, `transA` and `transB`.
    Gemm,
    /// The weights are `[outputs, channels, kernel...]`.
    Conv,
    /// The weights are `[outputs, kernel..., channels]`.
    ConvChannelsLast,
    /// The weights are `[channels, outputs, kernel...]`.
    ConvTranspose,
    /// An equation says what each axis of the weights is.
    Einsum,
    /// Inputs 1 and 2 are both weights, of the shape `[directions, gates x hidden, K]`.
    Recurrent,
    /// Inputs 1 and 2 are both quantised weights, of the shape `[directions, K, gates x hidden]`.
    QuantisedRecurrent,
    /// The weights are `[M, blocks, levels of a block]`, and each block has its own scale.
    Blocks,
}

/// The positions of the inputs that make up one operand.
#[derive(Clone, Copy)]
pub(super) struct OperandInputs {
    pub value: usize,
    pub scale: Option<usize>,
    pub zero_point: Option<usize>,
}

/// The position of the input that holds a product's bias, and its units.
#[derive(Clone, Copy)]
pub(super) enum BiasInput {
    None,
    Real(usize),
    /// The bias is integers, in units of the two operands' scales.
    Levels(usize),
}

/// Where a kind of product has its operands, and how it reads them.
#[derive(Clone, Copy)]
pub(super) struct Signature {
    pub form: WeightForm,
    /// The left operand, and the right.
    pub operands: [OperandInputs; 2],
    pub bias: BiasInput,
    /// Whether its output is the product itself, so that a constant which the next operator adds is a bias.
    pub is_linear: bool,
}

impl Signature {
    /// The indices of the operands that can be weights.
    pub fn weight_sides(self) -> &'static [usize] {
        match self.form {
            WeightForm::Conv | WeightForm::ConvChannelsLast | WeightForm::ConvTranspose | WeightForm::Blocks => &[1],
            _ => &[0, 1],
        }
    }

    /// Whether the two operands are multiplied by each other, and either can be weights.
    pub fn multiplies_operands_together(self) -> bool {
        matches!(self.form, WeightForm::MatMul | WeightForm::FusedMatMul | WeightForm::Gemm | WeightForm::Einsum)
    }
}

const fn plain(value: usize) -> OperandInputs {
    OperandInputs { value, scale: None, zero_point: None }
}

/// An operand of integers whose scale is applied after the product.
const fn shifted(value: usize, zero_point: usize) -> OperandInputs {
    OperandInputs { zero_point: Some(zero_point), ..plain(value) }
}

const fn quantised(value: usize, scale: usize, zero_point: usize) -> OperandInputs {
    OperandInputs { scale: Some(scale), ..shifted(value, zero_point) }
}

const PLAIN: [OperandInputs; 2] = [plain(0), plain(1)];
const SHIFTED: [OperandInputs; 2] = [shifted(0, 2), shifted(1, 3)];
const QLINEAR: [OperandInputs; 2] = [quantised(0, 1, 2), quantised(3, 4, 5)];

/// The signature of a kind of operator, if it is a product.
pub(super) fn signature(kind: &str) -> Option<Signature> {
    use BiasInput::{Levels, Real};
    use WeightForm::*;
    let linear = |form, operands, bias| Signature { form, operands, bias, is_linear: true };
    let fused = |form, operands, bias| Signature { form, operands, bias, is_linear: false };
    let Some(name) = kind.strip_prefix("com.microsoft.") else {
        return Some(match kind {
            "MatMul" => linear(MatMul, PLAIN, BiasInput::None),
            "MatMulInteger" => linear(MatMul, SHIFTED, BiasInput::None),
            "QLinearMatMul" => fused(MatMul, QLINEAR, BiasInput::None),
            "Gemm" => linear(Gemm, PLAIN, Real(2)),
            "Conv" => linear(Conv, PLAIN, Real(2)),
            "ConvInteger" => linear(Conv, SHIFTED, BiasInput::None),
            "QLinearConv" => fused(Conv, QLINEAR, Levels(8)),
            "ConvTranspose" => fused(ConvTranspose, PLAIN, BiasInput::None),
            "Einsum" => linear(Einsum, PLAIN, BiasInput::None),
            "LSTM" | "GRU" | "RNN" => fused(Recurrent, [plain(1), plain(2)], Real(3)),
            _ => return None,
        });
    };
    Some(match name {
        "FusedMatMul" | "TransposeMatMul" => linear(FusedMatMul, PLAIN, BiasInput::None),
        "FusedMatMulActivation" => fused(FusedMatMul, PLAIN, BiasInput::None),
        "MatMulInteger16" => fused(MatMul, PLAIN, BiasInput::None),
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
        "ConvTransposeWithDynamicPads" => fused(ConvTranspose, PLAIN, BiasInput::None),
        "DynamicQuantizeLSTM" => fused(QuantisedRecurrent, [quantised(1, 8, 9), quantised(2, 10, 11)], Real(3)),
        _ => return None,
    })
}

/// Whether a kind of operator is one of ONNX's standard MatMuls, Gemms, Convs or recurrent operators.
pub(in crate::model) fn is_basic_product(kind: &str) -> bool {
    let is_basic = |signature: Signature| !matches!(signature.form, WeightForm::Einsum | WeightForm::ConvTranspose);
    !kind.contains('.') && signature(kind).is_some_and(is_basic)
}

/// Whether an operator with no signature may multiply by its constants all the same.
pub(super) fn may_hide_product(kind: &str) -> bool {
    const WORDS: [&str; 8] = ["MatMul", "Gemm", "Conv", "LSTM", "MoE", "DecoderAttention", "Longformer", "QOrdered"];
    let is_foreign = kind.contains('.') && !kind.starts_with("com.microsoft.") && !kind.starts_with("spc.");
    is_foreign || WORDS.iter().any(|word| kind.contains(word))
}
