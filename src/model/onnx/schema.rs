//! The numbers that `onnx.proto` gives to the fields of its messages, with a module for each message.

/// `ModelProto`
pub(super) mod model {
    pub const IR_VERSION: u64 = 1;
    pub const GRAPH: u64 = 7;
    pub const OPSET_IMPORT: u64 = 8;
    pub const TRAINING_INFO: u64 = 20;
    pub const FUNCTION: u64 = 25;
}

/// `OperatorSetIdProto`
pub(super) mod opset {
    pub const DOMAIN: u64 = 1;
    pub const VERSION: u64 = 2;
}

/// `TrainingInfoProto`
pub(super) mod training {
    pub const INITIALIZATION: u64 = 1;
    pub const ALGORITHM: u64 = 2;
}

/// `FunctionProto`
pub(super) mod function {
    pub const NAME: u64 = 1;
    pub const INPUT: u64 = 4;
    pub const OUTPUT: u64 = 5;
    pub const NODE: u64 = 7;
    pub const OPSET_IMPORT: u64 = 9;
    pub const DOMAIN: u64 = 10;
    pub const DEFAULT_ATTRIBUTE: u64 = 11;
    pub const OVERLOAD: u64 = 13;
}

/// `GraphProto`
pub(super) mod graph {
    pub const NODE: u64 = 1;
    pub const NAME: u64 = 2;
    pub const INITIALIZER: u64 = 5;
    pub const INPUT: u64 = 11;
    pub const OUTPUT: u64 = 12;
    pub const VALUE_INFO: u64 = 13;
    pub const SPARSE_INITIALIZER: u64 = 15;
}

/// `NodeProto`
pub(super) mod node {
    pub const INPUT: u64 = 1;
    pub const OUTPUT: u64 = 2;
    pub const NAME: u64 = 3;
    pub const OP_TYPE: u64 = 4;
    pub const ATTRIBUTE: u64 = 5;
    pub const DOMAIN: u64 = 7;
    pub const OVERLOAD: u64 = 8;
}

/// `AttributeProto`
pub(super) mod attribute {
    pub const NAME: u64 = 1;
    pub const FLOAT: u64 = 2;
    pub const INT: u64 = 3;
    pub const STRING: u64 = 4;
    pub const TENSOR: u64 = 5;
    pub const GRAPH: u64 = 6;
    pub const FLOATS: u64 = 7;
    pub const INTS: u64 = 8;
    pub const STRINGS: u64 = 9;
    pub const TENSORS: u64 = 10;
    pub const GRAPHS: u64 = 11;
    pub const TYPE: u64 = 20;
    pub const REFERENCE: u64 = 21;
    pub const SPARSE_TENSOR: u64 = 22;
    pub const SPARSE_TENSORS: u64 = 23;

    /// The values of the field `TYPE`.
    pub const TYPE_FLOAT: i64 = 1;
    pub const TYPE_INT: i64 = 2;
    pub const TYPE_STRING: i64 = 3;
    pub const TYPE_INTS: i64 = 7;
}

/// `TensorProto`, whose other fields `io::onnx` reads.
pub(super) mod tensor {
    pub const NAME: u64 = 8;
}

/// `SparseTensorProto`
pub(super) mod sparse {
    pub const VALUES: u64 = 1;
    pub const INDICES: u64 = 2;
    pub const DIMS: u64 = 3;
}

/// `StringStringEntryProto`
pub(super) mod entry {
    pub const KEY: u64 = 1;
    pub const VALUE: u64 = 2;
}

/// `ValueInfoProto`, and the messages that nest in it down to the length of an axis.
pub(super) mod value_info {
    pub const NAME: u64 = 1;
    pub const TYPE: u64 = 2;
    /// In a `TypeProto`.
    pub const TENSOR_TYPE: u64 = 1;
    /// In a `TypeProto.Tensor`.
    pub const ELEMENT_TYPE: u64 = 1;
    pub const SHAPE: u64 = 2;
    /// In a `TensorShapeProto`.
    pub const DIM: u64 = 1;
    /// In a `Dimension`.
    pub const DIM_VALUE: u64 = 1;
    pub const DIM_PARAM: u64 = 2;
}

/// Whether a domain is that of ONNX's standard operators.
pub(super) fn is_standard_domain(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}
