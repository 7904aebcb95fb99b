//! A matrix as an undirected graph, for the methods that order it by searching one.
//!
//! Each entry is an edge between its row's vertex and its column's. In a square matrix row i and column i are one
//! vertex, so they move alike. Any other matrix has a vertex for each row and another for each column.

use std::ops::Range;

use super::arrangement::Arrangement;
use crate::matrix::{Lists, UNUSED};

pub(super) struct MatrixGraph {
    /// Each vertex's neighbours, rising. An entry on the diagonal makes a vertex its own neighbour.
    pub neighbours: Lists,
    pub vertices: Vec<Vertex>,
}

/// A row of an arrangement, a column, or one of each. Whichever it lacks is [`UNUSED`].
#[derive(Clone, Copy)]
pub(super) struct Vertex {
    pub row: u32,
    pub column: u32,
    /// A *family* is the pieces that one vertex was split into. They are consecutive, and this is the first of them.
    pub family: u32,
}

impl MatrixGraph {
    /// The graph of an arrangement that may be split, but is not yet reordered.
    pub fn new(arrangement: &Arrangement, is_square: bool) -> Self {
        let vertices = vertices(arrangement, is_square);
        let rows = &arrangement.entries;
        let columns = arrangement.entries.transposed(arrangement.cols());
        // A symmetric matrix is its own graph.
        if vertices.iter().all(|vertex| vertex.row == vertex.column) && *rows == columns {
            return Self { neighbours: columns, vertices };
        }

        let mut vertex_of_row = vec![0; arrangement.rows()];
        let mut vertex_of_column = vec![0; arrangement.cols()];
        for (id, vertex) in vertices.iter().enumerate() {
            if vertex.row != UNUSED {
                vertex_of_row[vertex.row as usize] = id as u32;
            }
            if vertex.column != UNUSED {
                vertex_of_column[vertex.column as usize] = id as u32;
            }
        }
        let mut neighbours = Lists::with_capacity(vertices.len(), 2 * rows.items.len());
        let mut list = Vec::new();
        for vertex in &vertices {
            list.clear();
            if vertex.row != UNUSED {
                list.extend(rows[vertex.row].iter().map(|&column| vertex_of_column[column as usize]));
            }
            if vertex.column != UNUSED {
                list.extend(columns[vertex.column].iter().map(|&row| vertex_of_row[row as usize]));
            }
            // The stable sort finds the two runs and merges them.
            list.sort();
            list.dedup();
            neighbours.push(list.iter().copied());
        }
        Self { neighbours, vertices }
    }

    /// The order of the rows, and of the columns, that an order of the vertices gives.
    pub fn rows_and_columns(&self, order: &[u32]) -> (Vec<u32>, Vec<u32>) {
        let vertices = order.iter().map(|&id| self.vertices[id as usize]);
        let rows = vertices.clone().map(|vertex| vertex.row).filter(|&row| row != UNUSED).collect();
        let columns = vertices.map(|vertex| vertex.column).filter(|&column| column != UNUSED).collect();
        (rows, columns)
    }
}

fn vertices(arrangement: &Arrangement, is_square: bool) -> Vec<Vertex> {
    let row_families = families(&arrangement.row_sources);
    let column_families = families(&arrangement.col_sources);
    let mut vertices = Vec::new();
    if is_square {
        for (rows, columns) in row_families.zip(column_families) {
            add_family(rows, columns, &mut vertices);
        }
    } else {
        for rows in row_families {
            add_family(rows, 0..0, &mut vertices);
        }
        for columns in column_families {
            add_family(0..0, columns, &mut vertices);
        }
    }
    vertices
}

/// For each original row or column, the range of its pieces. `sources` gives the original of each piece.
fn families(sources: &[u32]) -> impl Iterator<Item = Range<u32>> {
    let mut end = 0;
    sources.chunk_by(|a, b| a == b).map(move |pieces| {
        let start = end;
        end += pieces.len() as u32;
        start..end
    })
}

/// Adds a family of vertices, which pairs the pieces of a row with those of a column as far as both go.
fn add_family(mut rows: Range<u32>, mut columns: Range<u32>, vertices: &mut Vec<Vertex>) {
    let family = vertices.len() as u32;
    for _ in 0..rows.len().max(columns.len()) {
        let row = rows.next().unwrap_or(UNUSED);
        let column = columns.next().unwrap_or(UNUSED);
        vertices.push(Vertex { row, column, family });
    }
}
