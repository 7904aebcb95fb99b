//! MAT-files.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if bytes.starts_with(b"MATLAB") { Corpus::Keep } else { Corpus::Reject }
});
