//! Weighted sums of fields along the flow line through each cell.
//!
//! A position is kept as an offset from its own cell, so a sum has the same bits wherever the array
//! was cut, given a halo as long as the line.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{keep_lanes, vectorised};

/// A cell holds its step, in rows and columns, and then its fields.
const WIDTH: usize = 8;
pub const MOST_FIELDS: usize = WIDTH - 2;
/// Lines that are followed side by side, so that the processor can overlap their steps.
const ABREAST: usize = 16;
/// Rows in one task.
const BAND: usize = 32;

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
    out.par_chunks_mut(BAND * each * width).enumerate().for_each(|(band, out)| {
        let mut samples = vec![[Cell::default(); ABREAST]; 1 + weights.len() / sums];
        // Down the band and then along it, so that the cells that lines cross stay in the cache.
        for left in (0..width).step_by(ABREAST) {
            for (row, out) in (band * BAND..).zip(out.chunks_mut(each * width)) {
                let out = &mut out[left * each..(left + ABREAST).min(width) * each];
                follow(&grid, [row, left], weights, [sums, depth - 2], &mut samples, out);
            }
        }
    });
    Ok(())
}

vectorised!(
    fn follow(
        grid: &Padded,
        first: [usize; 2],
        weights: &[f32],
        counts: [usize; 2],
        samples: &mut [[Cell; ABREAST]],
        out: &mut [f32],
    ) {
        let [sums, fields] = counts;
        let each = 2 * sums * fields;
        for (direction, sign) in [1.0, -1.0].into_iter().enumerate() {
            let (mut down, mut across) = ([0f32; ABREAST], [0f32; ABREAST]);
            for here in &mut *samples {
                grid.read(first, &down, &across, here);
                for line in 0..ABREAST {
                    keep_lanes();
                    down[line] += sign * here[line][0];
                    across[line] += sign * here[line][1];
                }
            }
            for sum in 0..sums {
                let mut totals = [[0f32; WIDTH]; ABREAST];
                for (here, weights) in samples[1..].iter().zip(weights.chunks(sums)) {
                    keep_lanes();
                    let pairs = totals.as_flattened_mut().iter_mut().zip(here.as_flattened());
                    pairs.for_each(|(total, value)| *total += weights[sum] * value);
                }
                for (out, total) in out.chunks_mut(each).zip(&totals) {
                    let own = &mut out[(direction * sums + sum) * fields..][..fields];
                    for (out, &total) in own.iter_mut().zip(&total[2..]) {
                        keep_lanes();
                        *out = total;
                    }
                }
            }
        }
    }
);

impl Padded {
    /// Interpolate at these offsets from the cells of a row, from the cell `first` on.
    #[inline(always)]
    fn read(
        &self,
        first: [usize; 2],
        down: &[f32; ABREAST],
        across: &[f32; ABREAST],
        out: &mut [Cell; ABREAST],
    ) {
        let pitch = self.width + 3;
        let (mut corners, mut below, mut right) = ([0; ABREAST], *down, *across);
        for line in 0..ABREAST {
            let (rows, cols) = (down[line].floor(), across[line].floor());
            let row = (first[0] + 1).wrapping_add_signed(whole(rows));
            let col = (first[1] + 1 + line).wrapping_add_signed(whole(cols));
            // Further out, a line reads the zeros of the last row and column.
            corners[line] = row.min(self.height + 1) * pitch + col.min(self.width + 1);
            (below[line], right[line]) = (down[line] - rows, across[line] - cols);
        }
        for line in 0..ABREAST {
            keep_lanes();
            let cells = &self.cells[corners[line]..][..pitch + 2];
            let upper = between(&cells[0], &cells[1], right[line]);
            let lower = between(&cells[pitch], &cells[pitch + 1], right[line]);
            out[line] = between(&upper, &lower, below[line]);
        }
    }
}

/// Convert a whole number in a way that vectorises, as the saturating cast does not.
#[inline(always)]
fn whole(value: f32) -> isize {
    const ROUND: f32 = 1.5 * (1 << 23) as f32;
    ((value.clamp(-4e6, 4e6) + ROUND).to_bits() as isize) - ROUND.to_bits() as isize
}

#[inline(always)]
fn between(a: &Cell, b: &Cell, share: f32) -> Cell {
    let mut mixed = *a;
    for i in 0..WIDTH {
        mixed[i] += share * (b[i] - a[i]);
    }
    mixed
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
