//! ONNX models, which open with their IR version.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if bytes.starts_with(&[0x08]) { Corpus::Keep } else { Corpus::Reject }
});
