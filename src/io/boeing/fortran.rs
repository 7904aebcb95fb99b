//! Reads numbers as a Fortran format such as `(1P,4D20.12)` lays them out: in fields of one width, which may touch.

use crate::error::{Error, Result, bail, excerpt};
use crate::io::text::{real, words};

/// A format that repeats one edit descriptor.
pub(super) struct FortranFormat {
    pub per_line: usize,
    width: usize,
    /// How many digits of a number with no point lie after it.
    decimals: i32,
    /// The `k` of `kP`. A number with no exponent was multiplied by 10 to this power when it was written.
    scale: i32,
}

impl FortranFormat {
    /// Parses `([kP[,]] [r] Lw[.d[Ee]])`. The descriptor may be in parentheses of its own, and may skip columns first.
    pub fn parse(written: &[u8]) -> Result<Self> {
        let text: String = String::from_utf8_lossy(written).split_whitespace().collect();
        Self::parse_plain(&text.to_ascii_uppercase()).ok_or_else(|| {
            Error::input(format!("found the format {}, expected one like (16I5) or (1P,4E20.12)", excerpt(written)))
        })
    }

    fn parse_plain(text: &str) -> Option<Self> {
        let mut rest = text.strip_prefix('(')?.trim_end_matches(')');
        let mut scale = take_counted(&mut rest, 'P');
        let per_line = take_number(&mut rest).unwrap_or(1);
        rest = rest.strip_prefix('(').unwrap_or(rest);
        scale = scale.or_else(|| take_counted(&mut rest, 'P'));
        let skipped = take_counted(&mut rest, 'X').unwrap_or(0);
        let is_integer = rest.starts_with('I');
        rest = ["ES", "EN", "E", "D", "F", "G", "I"].iter().find_map(|letter| rest.strip_prefix(letter))?;
        let width = take_number(&mut rest)? + skipped;
        rest = rest.strip_prefix('.').unwrap_or(rest);
        let decimals = take_number(&mut rest).unwrap_or(0);
        // The digits of the exponent matter only for writing.
        rest = rest.strip_prefix('E').map_or(rest, |digits| digits.trim_start_matches(|c: char| c.is_ascii_digit()));
        (rest.is_empty() && per_line > 0 && width > 0).then_some(Self {
            per_line: per_line as usize,
            width: width as usize,
            decimals: if is_integer { 0 } else { decimals },
            scale: if is_integer { 0 } else { scale.unwrap_or(0) },
        })
    }

    /// Sets `fields` to the `count` that a line must have.
    ///
    /// Many writers keep to the count but not to the width, so fields with blanks between them are taken as they are.
    pub fn split<'a>(&self, line: &'a [u8], count: usize, fields: &mut Vec<&'a [u8]>) -> Result<()> {
        fields.clear();
        fields.extend(words(line).take(count + 1));
        if fields.len() == count {
            return Ok(());
        }
        let line = line.trim_ascii_end();
        // SciPy writes each value one column narrower than its format says.
        let width = if line.len() == count * (self.width - 1) { self.width - 1 } else { self.width };
        // A punched card had its number after the last field that the format reads.
        let used = &line[..line.len().min(self.per_line * width)];
        let used = used.trim_ascii_end();
        if used.len() != count * width {
            bail!("found {}, expected {count} numbers of {} columns each", excerpt(line), self.width);
        }
        fields.clear();
        fields.extend(used.chunks(width).map(<[u8]>::trim_ascii));
        Ok(())
    }

    /// The value of a field, and whether the format moved its point.
    pub fn value(&self, field: &[u8]) -> Result<(f64, bool)> {
        let is_exponent =
            |&(index, byte): &(usize, &u8)| b"EeDdQq".contains(byte) || (index > 0 && b"+-".contains(byte));
        let start = field.iter().enumerate().find(is_exponent).map_or(field.len(), |(index, _)| index);
        let (digits, exponent) = field.split_at(start);
        let implied = if digits.contains(&b'.') { 0 } else { self.decimals };
        let shift = implied + if exponent.is_empty() { self.scale } else { 0 };
        match real(field) {
            Ok(value) if shift == 0 || value == 0.0 || !value.is_finite() => return Ok((value, false)),
            _ => {}
        }
        // An exponent of three digits leaves no room for its letter, and old compilers wrote a blank for its plus.
        let exponent = String::from_utf8_lossy(exponent);
        let power = exponent.trim_start_matches(char::is_alphabetic).trim().parse::<i16>();
        let Some(power) = power.ok().or(exponent.is_empty().then_some(0)) else {
            bail!("found {}, expected a number", excerpt(field));
        };
        let respelled = [digits, format!("e{}", i32::from(power) - shift).as_bytes()].concat();
        match real(&respelled) {
            Ok(value) => Ok((value, shift != 0)),
            Err(_) => bail!("found {}, expected a number that f64 can hold", excerpt(field)),
        }
    }
}

/// Takes a number from the start of `text`. No format has one past 16 bits, so products of them cannot overflow.
fn take_number(text: &mut &str) -> Option<i32> {
    let length = text.find(|c: char| !c.is_ascii_digit() && c != '-').unwrap_or(text.len());
    let number: i16 = text[..length].parse().ok()?;
    *text = &text[length..];
    Some(number.into())
}

/// Takes a number with this letter and any comma after it, such as `1P,`, from the start of `text`.
fn take_counted(text: &mut &str, letter: char) -> Option<i32> {
    let mut rest = *text;
    let number = take_number(&mut rest)?;
    *text = rest.strip_prefix(letter)?.trim_start_matches(',');
    Some(number)
}
