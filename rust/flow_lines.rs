//! Weighted sums of fields along the flow line through each cell.
//!
//! A position is kept as an offset from its own cell, so a sum has the same bits wherever the array
//! was cut, given a halo as long as the line.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::vectorised;

/// A cell holds its step, in rows and columns, and then its fields.
const WIDTH: usize = 8;
pub const MOST_FIELDS: usize = WIDTH - 2;
/// Lines that are followed side by side, so that the processor can overlap their steps.
const ABREAST: usize = 16;

type Cell = [f32; WIDTH];

/// The cells, inside a border of zeros.
struct Padded {
    cells: Vec<Cell>,
    height: usize,
    width: usize,
}

/// Follow `layers[..2]`, the step in rows and columns, forwards and backwards from each cell.
///
/// `weights` has a row of `sums` weights for each step, and `out` the shape (row, col, direction,
/// sum, field). Layers are interpolated bilinearly, and are zero where NaN or off the grid.
pub fn flow_line_sums(
    layers: &[f32],
    shape: [usize; 3],
    weights: &[f32],
    sums: usize,
    out: &mut [f32],
) -> Result {
    let [depth, height, width] = shape;
    ensure!((3..=WIDTH).contains(&depth), "there must be from 1 to {MOST_FIELDS} fields");
    ensure!(sums > 0 && weights.len().is_multiple_of(sums), "each step needs {sums} weights");
    let each = 2 * sums * (depth - 2);
    ensure!(
        layers.len() == depth * height * width && out.len() == each * height * width,
        "the arrays do not have the shape {shape:?}"
    );
    if out.is_empty() {
        return Ok(());
    }
    let mut cells = vec![Cell::default(); (height + 3) * (width + 3)];
    cells.par_chunks_mut(width + 3).skip(1).take(height).enumerate().for_each(|(row, cells)| {
        for (index, layer) in layers.chunks(height * width).enumerate() {
            for (cell, &value) in cells[1..].iter_mut().zip(&layer[row * width..][..width]) {
                cell[index] = if value.is_finite() { value } else { 0.0 };
            }
        }
    });
    let grid = Padded { cells, height, width };
    (out.par_chunks_mut(each * width).enumerate())
        .for_each(|(row, out)| follow_row(&grid, row, weights, sums, depth - 2, out));
    Ok(())
}

vectorised!(
    fn follow_row(
        grid: &Padded,
        row: usize,
        weights: &[f32],
        sums: usize,
        fields: usize,
        out: &mut [f32],
    ) {
        let each = 2 * sums * fields;
        let mut totals = vec![Cell::default(); ABREAST * sums];
        for (group, out) in out.chunks_mut(ABREAST * each).enumerate() {
            let (first, count) = (group * ABREAST, out.len() / each);
            for (direction, sign) in [1.0, -1.0].into_iter().enumerate() {
                let mut offsets = [[0f32; 2]; ABREAST];
                for (line, offset) in offsets[..count].iter_mut().enumerate() {
                    let here = grid.at([row, first + line], [0.0; 2]);
                    *offset = [sign * here[0], sign * here[1]];
                }
                totals.fill(Cell::default());
                for weights in weights.chunks(sums) {
                    for (line, offset) in offsets[..count].iter_mut().enumerate() {
                        let here = grid.at([row, first + line], *offset);
                        *offset = [offset[0] + sign * here[0], offset[1] + sign * here[1]];
                        for (total, &weight) in totals[line * sums..].iter_mut().zip(weights) {
                            *total = std::array::from_fn(|i| total[i] + weight * here[i]);
                        }
                    }
                }
                for (out, totals) in out.chunks_mut(each).zip(totals.chunks(sums)) {
                    let own = out[direction * sums * fields..].chunks_mut(fields);
                    for (out, total) in own.zip(totals) {
                        out.copy_from_slice(&total[2..2 + fields]);
                    }
                }
            }
        }
    }
);

impl Padded {
    #[inline(always)]
    fn at(&self, cell: [usize; 2], offset: [f32; 2]) -> Cell {
        let whole = offset.map(f32::floor);
        let row = (cell[0] as isize + 1).saturating_add(whole[0] as isize) as usize;
        let col = (cell[1] as isize + 1).saturating_add(whole[1] as isize) as usize;
        if row > self.height + 1 || col > self.width + 1 {
            return Cell::default();
        }
        let (down, across) = (offset[0] - whole[0], offset[1] - whole[1]);
        let top = row * (self.width + 3) + col;
        let bottom = top + self.width + 3;
        let upper = between(&self.cells[top], &self.cells[top + 1], across);
        let lower = between(&self.cells[bottom], &self.cells[bottom + 1], across);
        between(&upper, &lower, down)
    }
}

#[inline(always)]
fn between(a: &Cell, b: &Cell, share: f32) -> Cell {
    std::array::from_fn(|i| a[i] + share * (b[i] - a[i]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_straight_line_reads_the_cells_ahead_and_behind() {
        let layers = [[0.0; 4], [1.0; 4], [1.0, 2.0, 4.0, 8.0]];
        let mut out = [0.0; 8];
        flow_line_sums(layers.as_flattened(), [3, 1, 4], &[1.0, 10.0], 1, &mut out).unwrap();
        assert_eq!(out, [42.0, 0.0, 84.0, 1.0, 8.0, 12.0, 0.0, 24.0]);
    }
}
