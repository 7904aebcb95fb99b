//! `.spc`. Its checksums are repaired first, or no mutation would reach what lies behind them.
#![no_main]

const ALIGNMENT: usize = 64;

// Offsets in the file's preamble, as in docs/formats.md.
const HEADER_CHECKSUM: usize = 12;
const HEADER_LENGTH: usize = 16;
const HEADER_START: usize = 24;

// Offsets in an array's descriptor, which starts with the array's role.
const ARRAY_CHECKSUM: usize = 4;
const ARRAY_LENGTH: usize = 8;

/// The section that starts at `start`, whose length is the u64 at `length_offset`.
fn section(file: &[u8], start: usize, length_offset: usize) -> Option<&[u8]> {
    let length = u64::from_le_bytes(*file.get(length_offset..)?.first_chunk()?);
    file.get(start..)?.get(..usize::try_from(length).ok()?)
}

fn put_checksum(file: &mut [u8], offset: usize, checksum: u32) {
    file[offset..][..size_of::<u32>()].copy_from_slice(&checksum.to_le_bytes());
}

/// Makes the checksum of the header and of each array right, until the file stops making sense.
fn repair_checksums(file: &mut [u8]) -> Option<()> {
    let header = section(file, HEADER_START, HEADER_LENGTH)?;
    let checksum = crc32fast::hash(header);
    let mut descriptor = (HEADER_START + header.len()).next_multiple_of(ALIGNMENT);
    put_checksum(file, HEADER_CHECKSUM, checksum);
    loop {
        let array = section(file, descriptor + ALIGNMENT, descriptor + ARRAY_LENGTH)?;
        let role = &file[descriptor..descriptor + ARRAY_CHECKSUM];
        let checksum = crc32fast::hash(&[role, array].concat());
        let length = array.len();
        put_checksum(file, descriptor + ARRAY_CHECKSUM, checksum);
        descriptor += ALIGNMENT + length.next_multiple_of(ALIGNMENT);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = bytes.to_vec();
    repair_checksums(&mut file);
    spc_fuzz::exercise(&file);
});
