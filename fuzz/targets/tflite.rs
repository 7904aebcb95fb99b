//! TFLite models, which have their identifier after the offset of their root.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    if bytes.get(4..8) == Some(b"TFL3") { Corpus::Keep } else { Corpus::Reject }
});
