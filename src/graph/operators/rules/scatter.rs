//! ScatterElements and ScatterND. No primitive writes to a computed place, so their indices must be known.
//!
//! A scatter then becomes a gather: the data and the updates form one table of rows, and each row of the result takes
//! the last one that was written to it. With a reduction, the rows for one place are first combined in pairs.
//!
//! A *place* is the number of a row of the data, as `indexing.rs` computes it. For ScatterElements a row is one
//! element.

use super::indexing::{element_places, slice_places};
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Binary, Op, Tensor, Value};
use crate::matrix::Element;

pub fn elements(call: &Call<'_>) -> Result<Value> {
    let places = element_places(call, call.operand(0)?, call.operand(1)?)?;
    scatter(call, &places, &[])
}

pub fn slices(call: &Call<'_>) -> Result<Value> {
    let (places, slice) = slice_places(call, call.operand(0)?, call.operand(1)?)?;
    scatter(call, &places, slice)
}

/// Scatters into the data, seen as rows of the shape `slice`. Each update goes to the row that `places` has for it.
fn scatter(call: &Call<'_>, places: &Value, slice: &[usize]) -> Result<Value> {
    let x = call.operand(0)?;
    let updates = call.operand(2)?;
    if updates.shape() != [places.shape(), slice].concat() {
        bail!("the updates {} do not suit the indices {}", updates.ty(), call.operand(1)?.ty());
    }
    let places = call.require_known(places, 1)?.integers();
    if x.count() == 0 {
        return Ok(x.clone());
    }
    let width = slice.iter().product();
    let rows = x.count() / width;
    let as_rows = [call.reshape(x, &[rows, width])?, call.reshape(updates, &[places.len(), width])?];
    let averages = call.text("reduction", "none") == "mean";
    // The sum of narrow integers may not fit them, though their mean does.
    let element = if averages && !x.element().is_float() { Element::I64 } else { x.element() };
    let mut table = call.cast(&call.concat(&as_rows, 0)?, element)?;
    // For each row of the result, the rows of the table that make it.
    let mut sources: Vec<Vec<i64>> = (0..rows as i64).map(|row| vec![row]).collect();
    for (update, &place) in places.iter().enumerate() {
        sources[place as usize].push((rows + update) as i64);
    }
    let counts: Vec<i64> = sources.iter().map(|row_sources| row_sources.len() as i64).collect();
    if let Some(function) = combiner(call)? {
        while sources.iter().any(|row_sources| row_sources.len() > 1) {
            table = combine_pairs(call, function, &table, &mut sources)?;
        }
    }
    let latest: Vec<i64> = sources.iter().map(|row_sources| row_sources[row_sources.len() - 1]).collect();
    let mut y = chosen_rows(call, &table, &latest)?;
    if averages {
        y = mean(call, &y, &call.constant(Tensor::from_integers(element, &[rows, 1], &counts)))?;
    }
    call.reshape(&call.cast(&y, x.element())?, x.shape())
}

/// Divides sums by their counts. Integers round toward -∞, so a quotient that was truncated upward is lowered by 1.
fn mean(call: &Call<'_>, sums: &Value, counts: &Value) -> Result<Value> {
    let quotients = call.div(sums, counts)?;
    if sums.element().is_float() {
        return Ok(quotients);
    }
    call.select(&call.less(&call.remainder(sums, counts)?, 0.0)?, &call.sub(&quotients, 1.0)?, &quotients)
}

/// The function that the attribute `reduction` names, or `None` if an update replaces what is there.
fn combiner(call: &Call<'_>) -> Result<Option<Binary>> {
    Ok(Some(match call.text("reduction", "none") {
        "none" => return Ok(None),
        "add" | "mean" => Binary::Add,
        "mul" => Binary::Mul,
        "max" => Binary::Max,
        "min" => Binary::Min,
        other => bail!("found reduction = `{other}`, expected none, add, mean, mul, max or min"),
    }))
}

fn chosen_rows(call: &Call<'_>, table: &Value, rows: &[i64]) -> Result<Value> {
    call.gather(table, &call.indices(&[rows.len()], rows), 0)
}

/// Combines each list's rows in pairs, which halves the list. Gives the table with the combined rows appended, and
/// makes the lists name those. An odd row out stays in its list.
fn combine_pairs(call: &Call<'_>, function: Binary, table: &Value, sources: &mut [Vec<i64>]) -> Result<Value> {
    let mut firsts = Vec::new();
    let mut seconds = Vec::new();
    for row_sources in sources.iter_mut().filter(|row_sources| row_sources.len() > 1) {
        for pair in std::mem::take(row_sources).chunks(2) {
            let &[first, second] = pair else {
                row_sources.extend(pair);
                continue;
            };
            row_sources.push((table.shape()[0] + firsts.len()) as i64);
            firsts.push(first);
            seconds.push(second);
        }
    }
    let firsts = chosen_rows(call, table, &firsts)?;
    let seconds = chosen_rows(call, table, &seconds)?;
    call.concat(&[table.clone(), call.apply(Op::Binary(function), &[&firsts, &seconds])?], 0)
}
