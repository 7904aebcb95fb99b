//! Compressed files, and tar and zip archives.
#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| spc_fuzz::exercise(bytes));
