//! Reads the `.npy` files that spc writes. The end-to-end tests hold those against NumPy itself.

/// The shape and the elements of a row-major array of f32 or f64.
pub fn read(file: &[u8]) -> (Vec<usize>, Vec<f64>) {
    let rest = file.strip_prefix(b"\x93NUMPY\x01\x00").expect("a file of version 1");
    let (length, rest) = rest.split_first_chunk().unwrap();
    let (header, data) = rest.split_at(u16::from_le_bytes(*length).into());
    let header = std::str::from_utf8(header).unwrap();
    assert!(header.contains("'fortran_order': False"), "{header}");

    let tuple = header.split(['(', ')']).nth(1).unwrap();
    let shape: Vec<usize> = tuple.split_terminator(',').map(|length| length.trim().parse().unwrap()).collect();
    let values: Vec<f64> = if header.contains("'<f4'") {
        data.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes).into()).collect()
    } else {
        assert!(header.contains("'<f8'"), "{header}");
        data.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect()
    };
    assert_eq!(values.len(), shape.iter().product::<usize>());
    (shape, values)
}
