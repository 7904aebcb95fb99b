//! A lone `TensorProto`, which opens with its dimensions, packed or not.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if matches!(bytes, [0x08 | 0x0A, ..]) { Corpus::Keep } else { Corpus::Reject }
});
