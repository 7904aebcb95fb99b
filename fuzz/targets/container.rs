//! `.spc`. Its checksums are repaired first, or no mutation would reach what lies behind them.
#![no_main]

const ALIGNMENT: usize = 64;

/// The section that starts at `start`, whose length is the u64 at `length_at`.
fn section(file: &[u8], start: usize, length_at: usize) -> Option<&[u8]> {
    let length = u64::from_le_bytes(*file.get(length_at..)?.first_chunk()?);
    file.get(start..)?.get(..usize::try_from(length).ok()?)
}

/// Stops where the file stops making sense.
fn repair_checksums(file: &mut [u8]) -> Option<()> {
    let header = section(file, 24, 16)?;
    let checksum = crc32fast::hash(header);
    let mut at = (24 + header.len()).next_multiple_of(ALIGNMENT);
    file[12..16].copy_from_slice(&checksum.to_le_bytes());
    loop {
        let array = section(file, at + ALIGNMENT, at + 8)?;
        let checksum = crc32fast::hash(&[&file[at..at + 4], array].concat());
        let length = array.len();
        file[at + 4..at + 8].copy_from_slice(&checksum.to_le_bytes());
        at += ALIGNMENT + length.next_multiple_of(ALIGNMENT);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = bytes.to_vec();
    repair_checksums(&mut file);
    spc_fuzz::exercise(&file);
});
