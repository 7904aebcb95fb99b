//! Reads the matrices in Octave's text format, which its `save` writes by default.
//!
//! Each variable is a block: comments such as `# name: A`, `# type: sparse matrix` and `# rows: 3`, and then its numbers.
//! The blocks of a struct's fields and of a cell's elements follow its own.

use super::BYTES_PER_ENTRY;
use super::text::{index_from_one, lines, place, real, whole, words};
use super::variables::{BYTES_PER_ELEMENT, SavedMatrices, Value, Variable, Variables};
use crate::error::{Error, Result, bail, excerpt};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::{Dtype, Entry, Matrix, gather_strided};

/// The last words of the types of the usual variables.
const TYPE_ENDINGS: [&str; 7] = ["matrix", "scalar", "bool", "string", "range", "struct", "cell"];

/// The key and the value of a comment such as `# rows: 3`.
fn keyword(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let [b'#' | b'%', comment @ ..] = line else { return None };
    let colon = memchr::memchr(b':', comment)?;
    Some((comment[..colon].trim_ascii(), comment[colon + 1..].trim_ascii()))
}

fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#' | b'%', ..])
}

/// Whether the first comments of a text are those of a variable.
pub(crate) fn is_octave(head: &[u8]) -> bool {
    let comments = || lines(head, 0).map(|(_, line)| line).take_while(|line| is_comment(line));
    let value = |wanted: &[u8]| comments().filter_map(keyword).find(|(key, _)| *key == wanted).map(|(_, value)| value);
    let is_signed = comments().any(|comment| comment.starts_with(b"# Created by Octave"));
    let is_usual = |kind: &[u8]| TYPE_ENDINGS.iter().any(|ending| kind.ends_with(ending.as_bytes()));
    value(b"name").is_some() && value(b"type").is_some_and(|kind| is_signed || is_usual(kind))
}

/// Reads the matrices. One alone is called `name`.
pub(crate) fn read(text: &[u8], name: &str, limits: &Limits) -> Result<SavedMatrices> {
    let mut variables = Variables::new(limits);
    let mut blocks = blocks(text);
    while let Some(block) = blocks.next() {
        let name = block.text_of("name");
        read_variable(&block, name, 0, &mut blocks, &mut variables)?;
    }
    variables.into_layers(name)
}

/// The lines of one variable.
struct Block<'a> {
    /// The file, up to the end of the block.
    text: &'a [u8],
    start: usize,
}

fn blocks(text: &[u8]) -> impl Iterator<Item = Block<'_>> {
    let starts = lines(text, 0).filter(|(_, line)| matches!(keyword(line), Some((b"name", _))));
    let mut starts = starts.map(|(offset, _)| offset).peekable();
    std::iter::from_fn(move || {
        let start = starts.next()?;
        Some(Block { text: &text[..starts.peek().copied().unwrap_or(text.len())], start })
    })
}

/// Adds the matrices of `block` to `variables`. A struct or a cell takes its members from the `later` blocks.
fn read_variable<'a>(
    block: &Block<'a>,
    name: String,
    depth: usize,
    later: &mut impl Iterator<Item = Block<'a>>,
    variables: &mut Variables<'_>,
) -> Result<()> {
    variables.admit(&name, depth)?;
    let kind = block.text_of("type");
    let at_variable = |error: Error| error.at(format_args!("variable `{name}`"));
    if kind.ends_with("matrix") {
        let shape = block.shape(variables.limits).map_err(at_variable)?;
        let value = block.value(&kind, &shape, variables).map_err(at_variable)?;
        variables.push(Variable { name, shape, value });
        return Ok(());
    }
    let is_cell = kind.ends_with("cell");
    let members = if is_cell {
        block.shape(variables.limits).map_err(at_variable)?.into_iter().fold(1, usize::saturating_mul)
    } else if kind.ends_with("struct") {
        block.count("length").map_err(at_variable)? as usize
    } else {
        0
    };
    for number in 1..=members {
        let Some(member) = later.next() else { bail!("it is cut short in the variable `{name}`") };
        let path = if is_cell { format!("{name}{{{number}}}") } else { format!("{name}.{}", member.text_of("name")) };
        read_variable(&member, path, depth + 1, later, variables)?;
    }
    Ok(())
}

impl<'a> Block<'a> {
    fn get(&self, wanted: &str) -> Option<&'a [u8]> {
        let mut keywords = lines(self.text, self.start).filter_map(|(_, line)| keyword(line));
        keywords.find(|(key, _)| *key == wanted.as_bytes()).map(|(_, value)| value)
    }

    fn text_of(&self, key: &str) -> String {
        String::from_utf8_lossy(self.get(key).unwrap_or_default()).into_owned()
    }

    fn count(&self, key: &str) -> Result<u64> {
        self.get(key).and_then(whole).ok_or_else(|| Error::input(format!("expected a line `# {key}:` with a count")))
    }

    /// The words outside the comments, each with the offset of its line.
    fn words(&self) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        let lines = lines(self.text, self.start).filter(|(_, line)| !is_comment(line));
        lines.flat_map(|(offset, line)| words(line).map(move |word| (offset, word)))
    }

    /// How many sizes come before the values. With none, comments give the rows and the columns.
    fn listed_sizes(&self) -> usize {
        self.get("ndims").and_then(whole).map_or(0, |count| count as usize)
    }

    fn shape(&self, limits: &Limits) -> Result<Vec<usize>> {
        let sizes = match self.listed_sizes() {
            0 if self.get("size").is_some() => vec![self.count("size")?; 2],
            0 => vec![self.count("rows")?, self.count("columns")?],
            count @ 2..=HIGHEST_RANK => {
                let sizes: Vec<u64> = self.words().take(count).map_while(|(_, word)| whole(word)).collect();
                if sizes.len() != count {
                    bail!("found {} sizes, but it promises {count}", sizes.len());
                }
                sizes
            }
            count => bail!("found {count} dimensions, expected 2 to {HIGHEST_RANK}"),
        };
        sizes.into_iter().map(|size| limits.check_dimension("rows or columns", size)).collect()
    }

    /// Reads an array whose type is `kind`, such as `sparse bool matrix`.
    fn value(&self, kind: &str, shape: &[usize], variables: &mut Variables<'_>) -> Result<Value> {
        let is = |word: &str| kind.split(' ').any(|own| own == word);
        if is("complex") {
            return Ok(Value::Complex);
        }
        let &[rows, cols] = shape else { return Ok(Value::Tensor) };
        let mut reader = Reader { block: self, rows, cols, variables };
        let matrix = match ["sparse", "diagonal", "permutation"].into_iter().find(|storage| is(storage)) {
            Some("sparse") => reader.sparse()?,
            Some("diagonal") => reader.diagonal()?,
            Some(_) => reader.permutation()?,
            None => reader.dense(is("float"))?,
        };
        let dtype = matches!(matrix, Matrix::F32(_)).then_some(Dtype::F32);
        Ok(Value::Real { matrix, dtype, is_logical: is("bool") })
    }
}

/// Reads the numbers of one matrix.
struct Reader<'a, 'v> {
    block: &'a Block<'a>,
    rows: usize,
    cols: usize,
    variables: &'a mut Variables<'v>,
}

impl Reader<'_, '_> {
    /// Parses each of the block's numbers, of which there must be `count`. Each will take `bytes` of memory.
    fn numbers<T>(
        &mut self,
        count: u128,
        bytes: u128,
        parse: impl Fn(usize, &[u8]) -> Result<T, String>,
    ) -> Result<Vec<T>> {
        let words = || self.block.words().skip(self.block.listed_sizes());
        let found = words().count();
        if found as u128 != count {
            bail!("found {found} numbers, but its comments promise {count}");
        }
        self.variables.reserve(count * bytes)?;
        let mut numbers = Vec::with_capacity(found);
        for (index, (offset, word)) in words().enumerate() {
            numbers
                .push(parse(index, word).map_err(|problem| Error::input(problem).at(place(self.block.text, offset)))?);
        }
        Ok(numbers)
    }

    /// Reads every element: row by row, or column by column where the sizes are listed.
    fn dense(&mut self, is_f32: bool) -> Result<Matrix> {
        let &mut Self { rows, cols, .. } = self;
        let values = self.numbers(rows as u128 * cols as u128, BYTES_PER_ELEMENT, |_, word| real(word))?;
        let is_by_column = self.block.listed_sizes() > 0;
        let value =
            |row: usize, column: usize| values[if is_by_column { column * rows + row } else { row * cols + column }];
        Ok(if is_f32 {
            Matrix::F32(gather_strided(rows, cols, |row, column| value(row, column) as f32))
        } else {
            Matrix::F64(gather_strided(rows, cols, value))
        })
    }

    /// Reads the row, the column and the value of each entry.
    fn sparse(&mut self) -> Result<Matrix> {
        const PARTS: usize = 3;
        let &mut Self { rows, cols, .. } = self;
        let parse = |index: usize, word: &[u8]| match index % PARTS {
            0 => index_from_one(word, "row", rows).map(f64::from),
            1 => index_from_one(word, "column", cols).map(f64::from),
            _ => real(word),
        };
        let count = u128::from(self.block.count("nnz")?) * PARTS as u128;
        let numbers = self.numbers(count, BYTES_PER_ENTRY / PARTS as u128, parse)?;
        let entry = |&[row, column, value]: &[f64; PARTS]| Entry { row: row as u32, column: column as u32, value };
        let entries: Vec<Entry> = numbers.as_chunks().0.iter().map(entry).collect();
        Ok(self.assemble(&entries))
    }

    /// Reads the values on the diagonal, which is how the result of `eye` or `diag` is saved.
    fn diagonal(&mut self) -> Result<Matrix> {
        let parse =
            |index: usize, word: &[u8]| Ok(Entry { row: index as u32, column: index as u32, value: real(word)? });
        let entries = self.numbers(self.rows.min(self.cols) as u128, BYTES_PER_ENTRY, parse)?;
        Ok(self.assemble(&entries))
    }

    /// Reads where the 1 of each column is, or of each row.
    fn permutation(&mut self) -> Result<Matrix> {
        let size = self.rows.min(self.cols);
        let is_by_column = match self.block.get("orient").unwrap_or_default() {
            b"c" => true,
            b"r" => false,
            other => bail!("found the orientation {}, expected `c` or `r`", excerpt(other)),
        };
        let parse = |index: usize, word: &[u8]| {
            let other = index_from_one(word, "index", size)?;
            let [row, column] = if is_by_column { [other, index as u32] } else { [index as u32, other] };
            Ok(Entry { row, column, value: 1.0 })
        };
        let entries = self.numbers(size as u128, BYTES_PER_ENTRY, parse)?;
        Ok(self.assemble(&entries))
    }

    fn assemble(&mut self, entries: &[Entry]) -> Matrix {
        self.variables.assemble(&self.block.text_of("name"), self.rows, self.cols, entries)
    }
}
