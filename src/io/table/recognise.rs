//! Decides what a table is when the user has not said, from its file's name, its comments, its heading and its numbers.
//!
//! It reads the table only if those leave one meaning. Otherwise its error asks, and names the option to add.

use super::columns::{Columns, Indices};
use super::doubts::{Doubts, Evidence};
use super::kind::TableKind;
use super::list::EntryList;
use super::preamble::Preamble;
use super::rows::Table;
use super::{TableSource, dense, metis, tensor};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::io::mtx::MatrixFile;
use crate::io::text::{DOS_END_OF_FILE, whole};

const EDGE_EXTENSIONS: [&str; 4] = ["edges", "edgelist", "el", "wel"];
const METIS_EXTENSIONS: [&str; 4] = ["graph", "mgraph", "metis", "chaco"];
const TENSOR_EXTENSION: &str = "tns";
/// These say only that a file is some table.
const PLAIN_EXTENSIONS: [&str; 3] = ["txt", "tsv", "csv"];

/// Every binary format has a control character among this many of its first bytes.
const BYTES_THAT_SHOW_TEXT: usize = 64;

/// What a file with Matrix Market's lines but not its first is, and what to do about it.
pub(crate) const NO_BANNER: &str =
    "Matrix Market with no banner; its first line should be like `%%MatrixMarket matrix coordinate real general`";

pub(crate) fn is_table_extension(extension: &str) -> bool {
    [&EDGE_EXTENSIONS[..], &METIS_EXTENSIONS, &PLAIN_EXTENSIONS, &[TENSOR_EXTENSION]].concat().contains(&extension)
}

/// Whether a file starts with text, and so is in no binary format.
pub(crate) fn is_text(head: &[u8]) -> bool {
    let is_binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace() && *byte != DOS_END_OF_FILE;
    !head.iter().take(BYTES_THAT_SHOW_TEXT).any(is_binary)
}

/// Whether a text starts with rows of numbers, or with a heading that names the indices.
pub(crate) fn is_table(text: &[u8]) -> bool {
    let table = Table::head_of(text);
    table.has_numbers() || Columns::are_named(&table)
}

pub(super) fn read(table: &Table<'_>, source: &TableSource<'_>) -> Result<MatrixFile> {
    let preamble = Preamble::of(table);
    let extension = source.extension.unwrap_or_default();
    let verb = if source.is_side_input { "first run `spc convert` on it with" } else { "add" };
    let reader = Recogniser { table, source, preamble, extension, verb };
    if reader.preamble.kind().is_some() || Columns::are_named(table) {
        reader.refuse_sizes()?;
        return reader.read_edges();
    }
    if extension == TENSOR_EXTENSION {
        return tensor::read(table, source.limits);
    }
    if let Some(graph) = reader.read_metis()? {
        return Ok(graph);
    }
    reader.refuse_sizes()?;
    let width = table.width() - table.label_columns();
    if (2..=3).contains(&width) { reader.read_edges() } else { reader.read_wide() }
}

/// A table, with what is said of it outside its numbers.
struct Recogniser<'a> {
    table: &'a Table<'a>,
    source: &'a TableSource<'a>,
    preamble: Preamble,
    extension: &'a str,
    /// What leads up to `--from` in a message.
    verb: &'a str,
}

impl Recogniser<'_> {
    /// Reads the table as a METIS graph. Returns `None` if it is not meant as one.
    fn read_metis(&self) -> Result<Option<MatrixFile>> {
        let Self { table, verb, .. } = self;
        // A list of edges often starts at node 0, and a graph for METIS never has 0 vertices.
        let starts_at_zero = table.first.first().is_some_and(|field| whole(field) == Some(0));
        if starts_at_zero {
            return Ok(None);
        }
        let has_metis_name = METIS_EXTENSIONS.contains(&self.extension);
        let has_metis_comments = table.comments().any(|comment| comment[0] == b'%');
        match metis::read(table.text, self.source.limits) {
            Ok(graph) if has_metis_name || has_metis_comments || !table.is_rectangular() => Ok(Some(graph)),
            Ok(graph) => bail!(
                "cannot tell whether it is a METIS graph, a list of edges or the matrix itself; \
                 {verb} --from metis ({vertices} x {vertices}), edges, edges1 or dense",
                vertices = graph.matrix.rows()
            ),
            Err(error) if has_metis_name => Err(self.with_way_out(error, "is a list of edges", TableKind::Edges)),
            Err(error) if size_line(table).is_none() && metis::has_outline(table.text) && !table.is_rectangular() => {
                Err(error.at("as a METIS graph"))
            }
            Err(_) => Ok(None),
        }
    }

    /// Fails if the first row may give the sizes, by its numbers or by a damaged banner above it.
    fn refuse_sizes(&self) -> Result<()> {
        let Self { table, verb, .. } = self;
        let has_broken_banner = table.comments().any(|comment| comment.starts_with(b"%%"));
        match size_line(table).or(has_broken_banner.then_some(SizeLine::OfMatrix)) {
            Some(SizeLine::OfMatrix) => bail!(
                "the input seems to be {NO_BANNER}; \
                 if no line gives the sizes, {verb} --from triplets, edges or dense"
            ),
            Some(SizeLine::OfGraph) => bail!(
                "cannot tell whether its first line is an edge, or counts the nodes and the edges; \
                 remove that line, or {verb} --from edges, edges1 or dense"
            ),
            None => Ok(()),
        }
    }

    /// Reads a table whose width is not a list's. It is the matrix itself, unless it may be a list with more columns.
    fn read_wide(&self) -> Result<MatrixFile> {
        let Self { table, verb, .. } = self;
        let file = dense::read(table, self.source.limits)?;
        let as_dense = format!("--from dense ({} x {})", file.matrix.rows(), file.matrix.cols());
        let starts_with_indices = |line| table.fields(line).into_iter().take(2).all(|field| whole(field).is_some());
        if table.heading.is_some() {
            bail!("cannot tell what its columns are; call two of them `source` and `target`, or {verb} {as_dense}");
        }
        if table.width() == 1 || !file.warnings.is_empty() {
            bail!("cannot tell whether all its lines are rows of a matrix; if so, {verb} {as_dense}");
        }
        // A few other lines may be slips in a list.
        if 2 * table.lines().filter(|&(_, line)| starts_with_indices(line)).count() > file.matrix.rows() {
            bail!(
                "cannot tell whether it is the matrix itself, or edges with columns to spare; \
                 {verb} {as_dense} or --from edges"
            );
        }
        Ok(file)
    }

    /// Reads a list as edges, if nothing about it is in doubt.
    fn read_edges(&self) -> Result<MatrixFile> {
        let Self { table, preamble, verb, .. } = self;
        let limits = self.source.limits;
        let is_numbered = preamble.kind().is_some();
        let columns = Columns::of(table, preamble.is_konect).map_err(|error| self.with_way_to_dense(error))?;
        if let Some(doubt) = columns.doubt.as_ref().filter(|_| !is_numbered) {
            let question =
                format!("cannot tell {doubt}; for a list, {verb} --from edges, edges1, triplets or triplets0");
            return Err(self.with_way_to_dense(Error::input(question)));
        }
        let is_called_graph = preamble.mentions_graph || EDGE_EXTENSIONS.contains(&self.extension);
        let is_graph = is_numbered || is_called_graph || columns.indices == Indices::Nodes;
        let list = match EntryList::parse(table, &columns, limits) {
            Err(error) if !is_graph => return Err(self.with_way_to_dense(error)),
            list => list?,
        };
        if list.entries.is_empty() {
            bail!("found no edges");
        }
        let evidence =
            Evidence { list: &list, columns: &columns, attributes: &table.attributes, is_graph, is_numbered };
        if let Some(doubts) = Doubts::of(&evidence) {
            bail!("{}", doubts.question(verb));
        }
        let mut file = list.into_matrix(preamble.kind().unwrap_or(TableKind::Edges), preamble, limits)?;
        let is_weight_named = columns.indices != Indices::Unnamed && columns.unknown_weight.is_none();
        if !is_weight_named && !file.is_pattern && !preamble.is_konect {
            let reading = "it is read as a list of edges from node 0, with the third column as their weights";
            file.warnings.insert(0, reading.to_owned());
        }
        Ok(file)
    }

    /// Adds `--from dense` to an error, if that would read the table.
    fn with_way_to_dense(&self, error: Error) -> Error {
        match dense::read(self.table, self.source.limits) {
            Ok(_) => self.with_way_out(error, "is the matrix itself", TableKind::Dense),
            Err(_) => error,
        }
    }

    /// Adds to an error of one reading the option for another, which applies if the table `is` that.
    fn with_way_out(&self, error: Error, is: &str, kind: TableKind) -> Error {
        if error.kind() != ErrorKind::Input {
            return error;
        }
        Error::input(format!("{error}; if the table {is}, {} --from {kind}", self.verb))
    }
}

/// What a first line that counts the others gives the size of.
pub(super) enum SizeLine {
    /// It is `rows columns entries`, or `rows columns` before a value on each line.
    OfMatrix,
    /// It is `nodes edges`.
    OfGraph,
}

/// What the first line would be, if it counts the other lines and bounds their indices.
pub(super) fn size_line(table: &Table<'_>) -> Option<SizeLine> {
    let sizes: Vec<u64> = table.first.iter().map(|field| whole(field)).collect::<Option<_>>()?;
    let rest = || table.lines().skip(1).map(|(_, line)| table.fields(line));
    let lists = |count: u64, bounds: [u64; 2]| {
        let is_within = |field: &&[u8], bound| whole(field).is_some_and(|index| index <= bound);
        let fits = |fields: Vec<&[u8]>| {
            fields.len() > 1 && is_within(&fields[0], bounds[0]) && is_within(&fields[1], bounds[1])
        };
        rest().all(fits) && rest().count() as u64 == count
    };
    match sizes[..] {
        _ if sizes.iter().take(2).any(|&size| size == 0) => None,
        [rows, cols, entries] if lists(entries, [rows, cols]) => Some(SizeLine::OfMatrix),
        [nodes, edges] if lists(edges, [nodes; 2]) => Some(SizeLine::OfGraph),
        [rows, cols]
            if rest().all(|fields| fields.len() == 1) && rest().count() as u64 == rows.saturating_mul(cols) =>
        {
            Some(SizeLine::OfMatrix)
        }
        _ => None,
    }
}
