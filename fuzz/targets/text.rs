//! Text with no banner: tables of every kind, Harwell-Boeing and Octave's.
#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|bytes: &[u8]| -> Corpus {
    spc_fuzz::exercise(bytes);
    for &kind in spc::TableKind::ALL {
        spc_fuzz::exercise_as(bytes, Some(kind));
    }
    if bytes.is_ascii() { Corpus::Keep } else { Corpus::Reject }
});
