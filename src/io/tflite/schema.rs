//! What TFLite's `schema.fbs` says: the numbers of its tables' fields, its types, and its operators with their options.

use crate::matrix::Declared;

pub(super) const VERSION: u32 = 3;

pub(super) mod model {
    pub const VERSION: usize = 0;
    pub const OPERATOR_CODES: usize = 1;
    pub const SUBGRAPHS: usize = 2;
    pub const BUFFERS: usize = 4;
}

pub(super) mod operator_code {
    /// A byte, which was all that there was until it ran out of numbers.
    pub const SHORT_CODE: usize = 0;
    pub const CUSTOM_NAME: usize = 1;
    pub const CODE: usize = 3;
}

pub(super) mod subgraph {
    pub const TENSORS: usize = 0;
    pub const INPUTS: usize = 1;
    pub const OUTPUTS: usize = 2;
    pub const OPERATORS: usize = 3;
}

pub(super) mod buffer {
    pub const DATA: usize = 0;
    /// These say where data lies that follows the FlatBuffer.
    pub const OFFSET: usize = 1;
    pub const SIZE: usize = 2;
}

pub(super) mod tensor {
    pub const SHAPE: usize = 0;
    pub const TYPE: usize = 1;
    pub const BUFFER: usize = 2;
    pub const NAME: usize = 3;
    pub const QUANTISATION: usize = 4;
    pub const IS_VARIABLE: usize = 5;
    pub const SPARSITY: usize = 6;
    pub const SHAPE_SIGNATURE: usize = 7;
    pub const EXTERNAL_BUFFER: usize = 10;
}

pub(super) mod quantisation {
    pub const SCALES: usize = 2;
    pub const ZERO_POINTS: usize = 3;
    pub const DETAILS_TYPE: usize = 4;
    pub const AXIS: usize = 6;
}

pub(super) mod operator {
    pub const CODE_INDEX: usize = 0;
    pub const INPUTS: usize = 1;
    pub const OUTPUTS: usize = 2;
    pub const OPTIONS_TYPE: usize = 3;
    pub const OPTIONS: usize = 4;
}

/// For each of TFLite's element types, ONNX's number for it. Resources and variants have none.
const TYPES: [i64; 23] = [1, 10, 6, 2, 7, 8, 9, 5, 14, 3, 11, 15, 13, 0, 0, 12, 4, 22, 16, 26, 21, 17, 19];

pub(super) fn declared_type(number: u8) -> Declared {
    TYPES.get(usize::from(number)).copied().map(Declared).unwrap_or_default()
}

/// The builtin operators, in the order of their numbers.
const OPERATORS: &str = "\
    ADD AVERAGE_POOL_2D CONCATENATION CONV_2D DEPTHWISE_CONV_2D DEPTH_TO_SPACE DEQUANTIZE EMBEDDING_LOOKUP FLOOR \
    FULLY_CONNECTED HASHTABLE_LOOKUP L2_NORMALIZATION L2_POOL_2D LOCAL_RESPONSE_NORMALIZATION LOGISTIC \
    LSH_PROJECTION LSTM MAX_POOL_2D MUL RELU RELU_N1_TO_1 RELU6 RESHAPE RESIZE_BILINEAR RNN SOFTMAX SPACE_TO_DEPTH \
    SVDF TANH CONCAT_EMBEDDINGS SKIP_GRAM CALL CUSTOM EMBEDDING_LOOKUP_SPARSE PAD UNIDIRECTIONAL_SEQUENCE_RNN GATHER \
    BATCH_TO_SPACE_ND SPACE_TO_BATCH_ND TRANSPOSE MEAN SUB DIV SQUEEZE UNIDIRECTIONAL_SEQUENCE_LSTM STRIDED_SLICE \
    BIDIRECTIONAL_SEQUENCE_RNN EXP TOPK_V2 SPLIT LOG_SOFTMAX DELEGATE BIDIRECTIONAL_SEQUENCE_LSTM CAST PRELU MAXIMUM \
    ARG_MAX MINIMUM LESS NEG PADV2 GREATER GREATER_EQUAL LESS_EQUAL SELECT SLICE SIN TRANSPOSE_CONV SPARSE_TO_DENSE \
    TILE EXPAND_DIMS EQUAL NOT_EQUAL LOG SUM SQRT RSQRT SHAPE POW ARG_MIN FAKE_QUANT REDUCE_PROD REDUCE_MAX PACK \
    LOGICAL_OR ONE_HOT LOGICAL_AND LOGICAL_NOT UNPACK REDUCE_MIN FLOOR_DIV REDUCE_ANY SQUARE ZEROS_LIKE FILL \
    FLOOR_MOD RANGE RESIZE_NEAREST_NEIGHBOR LEAKY_RELU SQUARED_DIFFERENCE MIRROR_PAD ABS SPLIT_V UNIQUE CEIL \
    REVERSE_V2 ADD_N GATHER_ND COS WHERE RANK ELU REVERSE_SEQUENCE MATRIX_DIAG QUANTIZE MATRIX_SET_DIAG ROUND \
    HARD_SWISH IF WHILE NON_MAX_SUPPRESSION_V4 NON_MAX_SUPPRESSION_V5 SCATTER_ND SELECT_V2 DENSIFY SEGMENT_SUM \
    BATCH_MATMUL PLACEHOLDER_FOR_GREATER_OP_CODES CUMSUM CALL_ONCE BROADCAST_TO RFFT2D CONV_3D IMAG REAL COMPLEX_ABS \
    HASHTABLE HASHTABLE_FIND HASHTABLE_IMPORT HASHTABLE_SIZE REDUCE_ALL CONV_3D_TRANSPOSE VAR_HANDLE READ_VARIABLE \
    ASSIGN_VARIABLE BROADCAST_ARGS RANDOM_STANDARD_NORMAL BUCKETIZE RANDOM_UNIFORM MULTINOMIAL GELU \
    DYNAMIC_UPDATE_SLICE RELU_0_TO_1 UNSORTED_SEGMENT_PROD UNSORTED_SEGMENT_MAX UNSORTED_SEGMENT_SUM ATAN2 \
    UNSORTED_SEGMENT_MIN SIGN BITCAST BITWISE_XOR RIGHT_SHIFT STABLEHLO_LOGISTIC STABLEHLO_ADD STABLEHLO_DIVIDE \
    STABLEHLO_MULTIPLY STABLEHLO_MAXIMUM STABLEHLO_RESHAPE STABLEHLO_CLAMP STABLEHLO_CONCATENATE \
    STABLEHLO_BROADCAST_IN_DIM STABLEHLO_CONVOLUTION STABLEHLO_SLICE STABLEHLO_CUSTOM_CALL STABLEHLO_REDUCE \
    STABLEHLO_ABS STABLEHLO_AND STABLEHLO_COSINE STABLEHLO_EXPONENTIAL STABLEHLO_FLOOR STABLEHLO_LOG \
    STABLEHLO_MINIMUM STABLEHLO_NEGATE STABLEHLO_OR STABLEHLO_POWER STABLEHLO_REMAINDER STABLEHLO_RSQRT \
    STABLEHLO_SELECT STABLEHLO_SUBTRACT STABLEHLO_TANH STABLEHLO_SCATTER STABLEHLO_COMPARE STABLEHLO_CONVERT \
    STABLEHLO_DYNAMIC_SLICE STABLEHLO_DYNAMIC_UPDATE_SLICE STABLEHLO_PAD STABLEHLO_IOTA STABLEHLO_DOT_GENERAL \
    STABLEHLO_REDUCE_WINDOW STABLEHLO_SORT STABLEHLO_WHILE STABLEHLO_GATHER STABLEHLO_TRANSPOSE DILATE \
    STABLEHLO_RNG_BIT_GENERATOR REDUCE_WINDOW STABLEHLO_COMPOSITE STABLEHLO_SHIFT_LEFT STABLEHLO_CBRT STABLEHLO_CASE";

pub(super) fn operator_name(code: i32) -> Option<&'static str> {
    OPERATORS.split(' ').nth(usize::try_from(code).ok()?)
}

/// A field of a table of options, with the name by which spc asks for it.
#[derive(Clone, Copy)]
pub(super) enum OptionField {
    /// A flag or an enum.
    Byte(&'static str),
    Integer(&'static str),
    /// An integer that is 1 if it is left out.
    Factor(&'static str),
    Float(&'static str),
    Integers(&'static str),
    Unused,
}

/// The number of an operator's table of options, and its fields in their order, as far as spc needs them.
pub(super) fn options_of(operator: &str) -> Option<(u8, &'static [OptionField])> {
    use OptionField::{Byte, Factor, Float, Integer, Integers, Unused};
    const PADDING: OptionField = Byte("padding");
    const STRIDE_W: OptionField = Integer("stride_w");
    const STRIDE_H: OptionField = Integer("stride_h");
    const DILATION_W: OptionField = Factor("dilation_w");
    const DILATION_H: OptionField = Factor("dilation_h");
    const ACTIVATION: OptionField = Byte("activation");
    Some(match operator {
        "CONV_2D" => (1, &[PADDING, STRIDE_W, STRIDE_H, ACTIVATION, DILATION_W, DILATION_H]),
        "DEPTHWISE_CONV_2D" => {
            (2, &[PADDING, STRIDE_W, STRIDE_H, Integer("depth_multiplier"), ACTIVATION, DILATION_W, DILATION_H])
        }
        "AVERAGE_POOL_2D" | "MAX_POOL_2D" => {
            (5, &[PADDING, STRIDE_W, STRIDE_H, Integer("filter_w"), Integer("filter_h"), ACTIVATION])
        }
        "FULLY_CONNECTED" => (8, &[ACTIVATION, Byte("weights_format"), Byte("keep_num_dims")]),
        "SOFTMAX" => (9, &[Float("beta")]),
        "CONCATENATION" => (10, &[Integer("axis"), ACTIVATION]),
        "ADD" => (11, &[ACTIVATION]),
        "RESIZE_BILINEAR" => (15, &[Unused, Unused, Byte("align_corners"), Byte("half_pixel_centers")]),
        "RESHAPE" => (17, &[Integers("new_shape")]),
        "SPACE_TO_DEPTH" => (19, &[Integer("block_size")]),
        "MUL" => (21, &[ACTIVATION]),
        "GATHER" => (23, &[Integer("axis"), Integer("batch_dims")]),
        "MEAN" | "SUM" | "REDUCE_MAX" | "REDUCE_MIN" | "REDUCE_PROD" => (27, &[Byte("keep_dims")]),
        "SUB" => (28, &[ACTIVATION]),
        "DIV" => (29, &[ACTIVATION]),
        "SQUEEZE" => (30, &[Integers("squeeze_dims")]),
        "STRIDED_SLICE" => (
            32,
            &[
                Integer("begin_mask"),
                Integer("end_mask"),
                Integer("ellipsis_mask"),
                Integer("new_axis_mask"),
                Integer("shrink_axis_mask"),
                Byte("offset"),
            ],
        ),
        "TRANSPOSE_CONV" => (49, &[PADDING, STRIDE_W, STRIDE_H, ACTIVATION]),
        "PACK" => (59, &[Unused, Integer("axis")]),
        "UNPACK" => (64, &[Unused, Integer("axis")]),
        "RESIZE_NEAREST_NEIGHBOR" => (74, &[Byte("align_corners"), Byte("half_pixel_centers")]),
        "LEAKY_RELU" => (75, &[Float("alpha")]),
        "MIRROR_PAD" => (77, &[Byte("is_symmetric")]),
        "DEPTH_TO_SPACE" => (94, &[Integer("block_size")]),
        "BATCH_MATMUL" => (101, &[Byte("adj_x"), Byte("adj_y")]),
        "GELU" => (116, &[Byte("approximate")]),
        _ => return None,
    })
}
