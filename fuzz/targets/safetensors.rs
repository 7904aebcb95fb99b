//! safetensors files and their indexes.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if bytes.iter().take(9).any(|&byte| byte == b'{') { Corpus::Keep } else { Corpus::Reject }
});
