//! A matrix as an undirected graph. A square one has a vertex for each index, and any other for each row and column.

use super::arrangement::Arrangement;
use super::lists::Lists;
use crate::matrix::UNUSED;

pub(super) struct Graph {
    /// They rise. An entry on the diagonal makes a vertex its own neighbour.
    pub neighbours: Lists,
    pub vertices: Vec<Vertex>,
}

#[derive(Clone, Copy)]
pub(super) struct Vertex {
    /// Its row and its column in the arrangement. One of them may be [`UNUSED`].
    pub row: u32,
    pub column: u32,
    /// The pieces of one vertex are consecutive, and this is the first of them.
    pub family: u32,
}

impl Graph {
    /// The arrangement may be split, but not yet reordered.
    pub fn new(arrangement: &Arrangement, is_square: bool) -> Self {
        let vertices = vertices(arrangement, is_square);
        let rows = &arrangement.entries;
        let columns = arrangement.entries.transposed(arrangement.cols());
        if vertices.iter().all(|vertex| vertex.row == vertex.column) && *rows == columns {
            return Self { neighbours: columns, vertices };
        }
        let mut of_row = vec![0; arrangement.rows()];
        let mut of_column = vec![0; arrangement.cols()];
        for (id, vertex) in vertices.iter().enumerate() {
            if let Some(entry) = of_row.get_mut(vertex.row as usize) {
                *entry = id as u32;
            }
            if let Some(entry) = of_column.get_mut(vertex.column as usize) {
                *entry = id as u32;
            }
        }
        let mut neighbours = Lists::with_capacity(vertices.len(), 2 * rows.items.len());
        let mut both = Vec::new();
        for vertex in &vertices {
            both.clear();
            if vertex.row != UNUSED {
                both.extend(rows[vertex.row].iter().map(|&column| of_column[column as usize]));
            }
            if vertex.column != UNUSED {
                both.extend(columns[vertex.column].iter().map(|&row| of_row[row as usize]));
            }
            // The stable sort finds the two runs and merges them.
            both.sort();
            both.dedup();
            neighbours.push(both.iter().copied());
        }
        Self { neighbours, vertices }
    }

    /// The order of the rows, and of the columns, that an order of the vertices gives.
    pub fn rows_and_columns(&self, order: &[u32]) -> [Vec<u32>; 2] {
        let sides: [fn(Vertex) -> u32; 2] = [|vertex| vertex.row, |vertex| vertex.column];
        sides.map(|side| order.iter().map(|&id| side(self.vertices[id as usize])).filter(|&id| id != UNUSED).collect())
    }
}

fn vertices(arrangement: &Arrangement, is_square: bool) -> Vec<Vertex> {
    fn families(sources: &[u32]) -> impl Iterator<Item = std::ops::Range<u32>> {
        sources.chunk_by(|a, b| a == b).scan(0, |end, pieces| {
            *end += pieces.len() as u32;
            Some(*end - pieces.len() as u32..*end)
        })
    }
    let mut vertices = Vec::new();
    let mut add = |mut rows: std::ops::Range<u32>, mut columns: std::ops::Range<u32>| {
        let family = vertices.len() as u32;
        for _ in 0..rows.len().max(columns.len()) {
            vertices.push(Vertex {
                row: rows.next().unwrap_or(UNUSED),
                column: columns.next().unwrap_or(UNUSED),
                family,
            });
        }
    };
    let rows = families(&arrangement.row_sources);
    let columns = families(&arrangement.col_sources);
    if is_square {
        for (rows, columns) in rows.zip(columns) {
            add(rows, columns);
        }
    } else {
        for rows in rows {
            add(rows, 0..0);
        }
        for columns in columns {
            add(0..0, columns);
        }
    }
    vertices
}
