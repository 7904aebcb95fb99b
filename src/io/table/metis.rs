//! Reads a graph for METIS as its adjacency matrix. Chaco, KaHIP and the tenth DIMACS challenge use the format too.
//!
//! The first line is `vertices edges [fmt [ncon]]`. Each later one lists the neighbours of a vertex, from 1, so an empty
//! line is a vertex with none. The three digits of `fmt` say whether a line starts with the vertex's size, whether `ncon`
//! weights of the vertex follow, and whether each neighbour comes with the weight of its edge.

use crate::error::{Context, Error, Result, bail, excerpt};
use crate::io::BYTES_PER_ENTRY;
use crate::io::mtx::MatrixFile;
use crate::io::text::{every_line, index_from_one, place, real, whole, words};
use crate::limits::Limits;
use crate::matrix::{Entry, Matrix, Sparse};

/// What the first line says.
struct Header {
    vertices: u64,
    edges: u64,
    /// How many numbers start a line and describe the vertex itself. They are no part of the matrix.
    vertex_fields: u64,
    has_edge_weights: bool,
}

impl Header {
    fn parse(line: &[u8]) -> Result<Self> {
        const MOST_WORDS: usize = 4;
        let numbers: Option<Vec<u64>> = words(line).take(MOST_WORDS + 1).map(whole).collect();
        let (vertices, edges, options) = match numbers.as_deref() {
            Some(all @ [vertices, edges, options @ ..]) if all.len() <= MOST_WORDS => (*vertices, *edges, options),
            _ => bail!("found {}, expected METIS's `vertices edges [fmt [ncon]]`", excerpt(line)),
        };
        let format = options.first().copied().unwrap_or(0);
        let digits = [format / 100, format / 10 % 10, format % 10];
        let [sizes @ 0..=1, has_vertex_weights @ 0..=1, edge_weights @ 0..=1] = digits else {
            bail!("found {format} as METIS's fmt, expected up to three digits that are each 0 or 1");
        };
        let constraints = options.get(1).copied().unwrap_or(0);
        if constraints > 0 && has_vertex_weights == 0 {
            bail!("found {constraints} as METIS's ncon, but its fmt gives the vertices no weights");
        }
        let vertex_fields = constraints.max(has_vertex_weights).saturating_add(sizes);
        Ok(Self { vertices, edges, vertex_fields, has_edge_weights: edge_weights == 1 })
    }

    /// Adds the edges on the line of the vertex `row`.
    fn read_vertex(&self, row: u32, line: &[u8], entries: &mut Vec<Entry>) -> Result<()> {
        let mut words = words(line);
        for _ in 0..self.vertex_fields {
            let Some(word) = words.next() else {
                bail!("found {}, expected {} numbers for the vertex itself", excerpt(line), self.vertex_fields);
            };
            real(word).map_err(Error::input)?;
        }
        while let Some(word) = words.next() {
            let column = index_from_one(word, "vertex", self.vertices as usize).map_err(Error::input)?;
            if column == row {
                bail!("found vertex {} among its own neighbours, which METIS forbids", row + 1);
            }
            let value = match self.has_edge_weights.then(|| words.next()) {
                None => 1.0,
                Some(Some(weight)) => real(weight).map_err(Error::input)?,
                Some(None) => bail!("found the neighbour {} with no weight after it", excerpt(word)),
            };
            entries.push(Entry { row, column, value });
        }
        Ok(())
    }
}

/// The lines from the first on that are no comments, blank ones included.
fn graph_lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let lines = every_line(text, 0).map(|(offset, line)| (offset, line.trim_ascii()));
    lines.filter(|(_, line)| !matches!(line, [b'%' | b'#', ..])).skip_while(|(_, line)| line.is_empty())
}

/// Whether the text starts as a graph does, and has about a line for each vertex. It may be damaged all the same.
pub(super) fn has_outline(text: &[u8]) -> bool {
    let mut lines = graph_lines(text);
    let Some(Ok(header)) = lines.next().map(|(_, line)| Header::parse(line)) else { return false };
    let mut all = 0;
    let mut to_last_filled = 0;
    for (_, line) in lines {
        all += 1;
        if !line.is_empty() {
            to_last_filled = all;
        }
    }
    (to_last_filled..=all).contains(&header.vertices)
}

pub(super) fn read(text: &[u8], limits: &Limits) -> Result<MatrixFile> {
    let mut lines = graph_lines(text);
    let Some((offset, first)) = lines.next() else { bail!("found no line with the numbers of vertices and edges") };
    let header = Header::parse(first).at(place(text, offset))?;
    let vertices = limits.check_dimension("vertices", header.vertices)?;
    let mut entries = Vec::new();
    // Editors drop the empty lines of the last vertices. The count of edges still shows a file that is cut short.
    for (vertex, (offset, line)) in lines.enumerate() {
        if vertex < vertices {
            // A neighbour takes at least a digit and a space.
            limits.check_memory("reading it", (entries.len() + line.len() / 2) as u128 * BYTES_PER_ENTRY)?;
            header.read_vertex(vertex as u32, line, &mut entries).map_err(|error| error.at(place(text, offset)))?;
        } else if !line.is_empty() {
            bail!("{}: found {} after the lines of all {vertices} vertices", place(text, offset), excerpt(line));
        }
    }
    if entries.len() as u128 != 2 * u128::from(header.edges) {
        bail!(
            "found {} neighbours, expected two for each of the {} edges that it promises",
            entries.len(),
            header.edges
        );
    }
    let (matrix, repeats) = Sparse::from_entries_counting(vertices, vertices, &entries);
    if repeats > 0 {
        bail!("found {repeats} neighbours that repeat one on the same line, which METIS forbids");
    }
    require_symmetric(&matrix)?;
    Ok(MatrixFile::of(Matrix::Sparse(matrix), !header.has_edge_weights))
}

fn require_symmetric(matrix: &Sparse) -> Result<()> {
    for Entry { row, column, value } in matrix.entries() {
        let mirror = matrix.row(column as usize).within(row as usize, row as usize + 1);
        if mirror.values != [value] {
            let how = if mirror.values.is_empty() { "does not list it" } else { "gives their edge another weight" };
            bail!("found vertex {} as a neighbour of vertex {}, but its own line {how}", column + 1, row + 1);
        }
    }
    Ok(())
}
