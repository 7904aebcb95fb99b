//! Reads the tables and vectors of a FlatBuffer, and trusts none of its offsets.
//!
//! The `flatbuffers` crate reads through generated, unsafe code, and does not say where in the file a vector lies.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use bytemuck::Pod;

use crate::error::{Result, bail};
use crate::limits::Limits;

/// The size of an offset, and of the length that starts a vector.
pub(super) const WORD: usize = size_of::<u32>();
/// A vtable starts with its own size and its table's, and then has the offset of each field.
const VTABLE_HEADER: usize = 2 * size_of::<u16>();
/// Roughly the memory that a byte takes once it has been read and noted.
const MEMORY_PER_BYTE: u64 = 16;

pub(super) struct FlatBuffer<'a> {
    bytes: &'a [u8],
    limits: &'a Limits,
    /// Every range that has been read.
    read: RefCell<Vec<Range<usize>>>,
    /// The memory that those take. Many offsets can lead to one long vector, so the file's size does not bound it.
    spent: Cell<u64>,
}

/// A table, whose fields are known by their numbers.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    buffer: &'a FlatBuffer<'a>,
    start: usize,
    vtable: usize,
    vtable_size: usize,
}

impl<'a> FlatBuffer<'a> {
    pub fn new(bytes: &'a [u8], limits: &'a Limits) -> Self {
        Self { bytes, limits, read: RefCell::default(), spent: Cell::new(0) }
    }

    pub fn root(&'a self) -> Result<Table<'a>> {
        self.table(self.follow(0)?)
    }

    /// The range of `length` bytes from `start`, if the file has them.
    pub fn range(&self, start: u64, length: u64) -> Result<Range<usize>> {
        let size = self.bytes.len();
        match start.checked_add(length) {
            Some(end) if end <= size as u64 => Ok(start as usize..end as usize),
            _ => bail!("the file is cut short or damaged: it has {size} bytes, and refers to {length} at {start}"),
        }
    }

    /// Notes memory that the file's contents will take, and fails if that is too much in all.
    pub fn spend(&self, bytes: u64) -> Result<()> {
        let spent = self.spent.get().saturating_add(bytes);
        self.spent.set(spent);
        self.limits.check_ratio(self.bytes.len() as u64, spent)?;
        self.limits.check_memory("its graph", spent.into())
    }

    /// Fails unless the `tensors` can be overwritten, with no harm to each other or to anything that has been read.
    ///
    /// Several tensors may have the very same bytes.
    pub fn require_apart(&self, mut tensors: Vec<Range<usize>>) -> Result<()> {
        tensors.sort_by_key(|range| (range.start, range.end));
        tensors.dedup();
        if let Some(pair) = tensors.windows(2).find(|pair| pair[1].start < pair[0].end) {
            bail!("the file is damaged: two tensors overlap at byte {}", pair[1].start);
        }
        for read in self.read.borrow().iter().filter(|read| !read.is_empty()) {
            let next = tensors.get(tensors.partition_point(|tensor| tensor.end <= read.start));
            if next.is_some_and(|tensor| tensor.start < read.end) {
                bail!("the file is damaged: a tensor overlaps its graph at byte {}", read.start);
            }
        }
        Ok(())
    }

    /// The numbers in a range. Unlike [`Self::read`], this leaves them free to be overwritten.
    pub fn peek<T: Pod>(&self, range: Range<usize>) -> Result<Vec<T>> {
        self.spend(range.len() as u64 * MEMORY_PER_BYTE)?;
        Ok(bytemuck::pod_collect_to_vec(&self.bytes[range]))
    }

    fn read<T: Pod>(&self, range: Range<usize>) -> Result<Vec<T>> {
        self.read.borrow_mut().push(range.clone());
        self.peek(range)
    }

    fn number<T: Pod>(&self, start: usize) -> Result<T> {
        Ok(self.read(self.range(start as u64, size_of::<T>() as u64)?)?[0])
    }

    /// Where the offset at `position` leads.
    fn follow(&self, position: usize) -> Result<usize> {
        let target = position as u64 + u64::from(self.number::<u32>(position)?);
        Ok(self.range(target, WORD as u64)?.start)
    }

    fn table(&'a self, start: usize) -> Result<Table<'a>> {
        let Ok(vtable) = usize::try_from(start as i64 - i64::from(self.number::<i32>(start)?)) else {
            bail!("the file is damaged: the table at byte {start} refers to a place before the file's start");
        };
        Ok(Table { buffer: self, start, vtable, vtable_size: self.number::<u16>(vtable)?.into() })
    }
}

impl<'a> Table<'a> {
    /// Where the table is, which is where an offset to it leads.
    pub fn start(self) -> usize {
        self.start
    }

    /// Where a field is, unless it is left out.
    pub fn position(self, field: usize) -> Result<Option<usize>> {
        let entry = VTABLE_HEADER + field * size_of::<u16>();
        if entry >= self.vtable_size {
            return Ok(None);
        }
        let offset: u16 = self.buffer.number(self.vtable + entry)?;
        Ok((offset != 0).then(|| self.start + usize::from(offset)))
    }

    pub fn number<T: Pod>(self, field: usize, default: T) -> Result<T> {
        self.position(field)?.map_or(Ok(default), |position| self.buffer.number(position))
    }

    pub fn table(self, field: usize) -> Result<Option<Self>> {
        self.position(field)?.map(|position| self.buffer.table(self.buffer.follow(position)?)).transpose()
    }

    /// Where the elements of a vector lie. One that is left out is empty.
    pub fn range<T>(self, field: usize) -> Result<Range<usize>> {
        let Some(position) = self.position(field)? else { return Ok(0..0) };
        let start = self.buffer.follow(position)?;
        let count: u32 = self.buffer.number(start)?;
        self.buffer.range((start + WORD) as u64, u64::from(count) * size_of::<T>() as u64)
    }

    pub fn numbers<T: Pod>(self, field: usize) -> Result<Vec<T>> {
        self.buffer.read(self.range::<T>(field)?)
    }

    pub fn text(self, field: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.numbers(field)?).into_owned())
    }

    pub fn tables(self, field: usize) -> Result<Vec<Self>> {
        let offsets = self.range::<u32>(field)?.step_by(WORD);
        offsets.map(|position| self.buffer.table(self.buffer.follow(position)?)).collect()
    }
}
