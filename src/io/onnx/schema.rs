//! The numbers that `onnx.proto` gives to the fields which this folder reads, by message.

/// `ModelProto`.
pub(super) mod model {
    pub const IR_VERSION: u64 = 1;
    const PRODUCER_NAME: u64 = 2;
    const PRODUCER_VERSION: u64 = 3;
    const DOMAIN: u64 = 4;
    pub const MODEL_VERSION: u64 = 5;
    const DOC_STRING: u64 = 6;
    pub const GRAPH: u64 = 7;
    const OPSET_IMPORT: u64 = 8;
    const METADATA_PROPS: u64 = 14;
    const TRAINING_INFO: u64 = 20;
    const FUNCTIONS: u64 = 25;

    /// The fields besides the graph that are strings or messages.
    pub const OTHER_DELIMITED: [u64; 8] =
        [PRODUCER_NAME, PRODUCER_VERSION, DOMAIN, DOC_STRING, OPSET_IMPORT, METADATA_PROPS, TRAINING_INFO, FUNCTIONS];
}

/// `TensorProto`.
pub(super) mod tensor {
    pub const DIMS: u64 = 1;
    pub const DATA_TYPE: u64 = 2;
    pub const FLOAT_DATA: u64 = 4;
    pub const INT32_DATA: u64 = 5;
    pub const INT64_DATA: u64 = 7;
    pub const NAME: u64 = 8;
    pub const RAW_DATA: u64 = 9;
    pub const DOUBLE_DATA: u64 = 10;
    pub const UINT64_DATA: u64 = 11;
    pub const EXTERNAL_DATA: u64 = 13;
    pub const DATA_LOCATION: u64 = 14;

    /// The value of `DATA_LOCATION` for a tensor whose elements are in another file.
    pub const LOCATION_EXTERNAL: u64 = 1;
}

/// `StringStringEntryProto`.
pub(super) mod string_entry {
    pub const KEY: u64 = 1;
    pub const VALUE: u64 = 2;
}
