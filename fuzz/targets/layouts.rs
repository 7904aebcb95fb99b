//! Checkpoints that spread a layer's weights over several tensors.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

/// A safetensors header follows its length.
const HEADER_START: usize = size_of::<u64>();

fuzz_target!(|bytes: &[u8]| -> Corpus {
    if bytes.get(HEADER_START) != Some(&b'{') {
        return Corpus::Reject;
    }
    spc_fuzz::exercise(bytes);
    Corpus::Keep
});
