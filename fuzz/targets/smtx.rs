//! The `.smtx` format.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if bytes.first().is_some_and(u8::is_ascii_digit) { Corpus::Keep } else { Corpus::Reject }
});
