//! Weighted sums of fields along the flow line through each cell.
//!
//! A position is kept as an offset from its own cell, so a sum has the same bits wherever the array
//! was cut, given a halo as long as the line.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::pool::across_rows;
use crate::simd::{keep_lanes, mul_add, vectorised};

/// A cell holds its step, in rows and columns, and then its fields.
const WIDTH: usize = 8;
pub const MOST_FIELDS: usize = WIDTH - 2;
/// Lines that are followed side by side, so that the processor can overlap their steps.
const ABREAST: usize = 16;
/// Rows in one task.
const BAND: usize = 32;

type Cell = [f32; WIDTH];

/// The cells, inside a border of zeros.
struct Padded<'a> {
    cells: &'a [Cell],
    height: usize,
    width: usize,
}

/// The `layers` are the step in rows, the step in columns, and the fields, on a grid of `shape`.
pub struct Lines<'a> {
    pub layers: &'a [&'a [f32]],
    pub shape: [usize; 2],
    /// A row of `sums` weights for each step.
    pub weights: &'a [f32],
    pub sums: usize,
}

/// A window of the grid from its `corner` on, and which of its cells are `chosen`.
#[derive(Clone, Copy)]
pub struct Starts<'a> {
    pub corner: [usize; 2],
    pub cols: usize,
    pub chosen: &'a [u8],
}

/// Follow the steps forwards and backwards from each chosen cell. The others' sums are not written.
///
/// `out` has the shape (direction, sum, field, row, col). Layers are interpolated bilinearly, and
/// are zero where NaN or off the grid. `room` holds 8 numbers for each cell of the grid, with 3
/// more rows and columns.
pub fn flow_line_sums(lines: &Lines, starts: Starts, room: &mut [f32], out: &mut [f32]) -> Result {
    let &Lines { layers, shape: [height, width], weights, sums } = lines;
    let Starts { corner, cols, chosen } = starts;
    let size = [chosen.len() / cols.max(1), cols];
    ensure!((3..=WIDTH).contains(&layers.len()), "there must be from 1 to {MOST_FIELDS} fields");
    ensure!(sums > 0 && weights.len().is_multiple_of(sums), "each step needs {sums} weights");
    ensure!(
        corner[0] + size[0] <= height && corner[1] + size[1] <= width,
        "the window must lie on the grid"
    );
    let fields = layers.len() - 2;
    ensure!(
        layers.iter().all(|layer| layer.len() == height * width)
            && room.len() == WIDTH * (height + 3) * (width + 3)
            && out.len() == 2 * sums * fields * size[0] * size[1],
        "the arrays do not fit a grid of {height} x {width} cells"
    );
    ensure!(room.len() < 1 << 31, "a grid of {height} x {width} cells is too large");
    if out.is_empty() {
        return Ok(());
    }
    let cells = room.as_chunks_mut().0;
    cells.par_chunks_mut(width + 3).enumerate().for_each(|(row, cells)| {
        cells.fill(Cell::default());
        for (index, layer) in layers.iter().enumerate() {
            let values = layer.chunks(width).nth(row.wrapping_sub(1)).unwrap_or_default();
            for (cell, &value) in cells[1..].iter_mut().zip(values) {
                cell[index] = if value.is_finite() { value } else { 0.0 };
            }
        }
    });
    let grid = Padded { cells, height, width };
    let bands = across_rows(out, chosen.len(), BAND * cols);
    (bands, chosen.par_chunks(BAND * cols)).into_par_iter().enumerate().for_each(
        |(band, (mut out, chosen))| {
            let starts = Starts { corner: [corner[0] + band * BAND, corner[1]], cols, chosen };
            follow(&grid, starts, weights, sums, &mut out);
        },
    );
    Ok(())
}

vectorised!(
    fn follow(grid: &Padded, starts: Starts, weights: &[f32], sums: usize, out: &mut [&mut [f32]]) {
        let Starts { corner, cols, chosen } = starts;
        let (rows, fields) = (chosen.len() / cols, out.len() / (2 * sums));
        let mut samples = vec![[Cell::default(); ABREAST]; 1 + weights.len() / sums];
        for (out, sign) in out.chunks_mut(sums * fields).zip([1.0, -1.0]) {
            // Down the band and then along it, so that the cells that lines cross stay in the cache.
            for left in (0..cols).step_by(ABREAST) {
                for row in 0..rows {
                    let cells = row * cols + left..row * cols + cols.min(left + ABREAST);
                    let chosen = &chosen[cells.clone()];
                    if chosen.iter().all(|&start| start == 0) {
                        continue;
                    }
                    grid.trace::<FMA>([corner[0] + row, corner[1] + left], sign, &mut samples);
                    for (sum, out) in out.chunks_mut(fields).enumerate() {
                        let totals =
                            total::<FMA>(&samples[1..], &weights[sum.min(weights.len())..], sums);
                        for (field, out) in (2..WIDTH).zip(out) {
                            let lines = out[cells.clone()].iter_mut().zip(&totals).zip(chosen);
                            for ((out, total), _) in lines.filter(|(_, start)| **start != 0) {
                                keep_lanes();
                                *out = total[field];
                            }
                        }
                    }
                }
            }
        }
    }
);

/// The sum of the samples, with every `stride`-th of the weights.
#[inline(always)]
fn total<const FMA: bool>(
    samples: &[[Cell; ABREAST]],
    weights: &[f32],
    stride: usize,
) -> [Cell; ABREAST] {
    let mut totals = [Cell::default(); ABREAST];
    for (here, &weight) in samples.iter().zip(weights.iter().step_by(stride)) {
        keep_lanes();
        for (total, &value) in totals.as_flattened_mut().iter_mut().zip(here.as_flattened()) {
            *total = mul_add::<FMA>(weight, value, *total);
        }
    }
    totals
}

impl Padded<'_> {
    /// Sample the lines through the cells of a row, from the cell `first` on, step after step.
    #[inline(always)]
    fn trace<const FMA: bool>(
        &self,
        first: [usize; 2],
        sign: f32,
        samples: &mut [[Cell; ABREAST]],
    ) {
        let pitch = self.width + 3;
        let mut offsets = [[0f32; 2]; ABREAST];
        for here in samples {
            let (mut corners, mut shares) = ([0u32; ABREAST], offsets);
            let mut whole_cells = [[0i32; 2]; ABREAST];
            for (share, cells) in
                shares.as_flattened_mut().iter_mut().zip(whole_cells.as_flattened_mut())
            {
                let floor = share.floor();
                (*share, *cells) = (*share - floor, whole(floor));
            }
            for (line, [rows, cols]) in whole_cells.into_iter().enumerate() {
                let row = (first[0] as u32 + 1).wrapping_add_signed(rows);
                let col = ((first[1] + 1 + line) as u32).wrapping_add_signed(cols);
                // Further out, a line reads the zeros of the last row and column.
                corners[line] =
                    row.min(self.height as u32 + 1) * pitch as u32 + col.min(self.width as u32 + 1);
            }
            let (corners, shares) = std::hint::black_box((&corners, &shares));
            for line in 0..ABREAST {
                keep_lanes();
                let cells = &self.cells[corners[line] as usize..][..pitch + 2];
                let [below, right] = shares[line];
                let upper = between::<FMA>(&cells[0], &cells[1], right);
                let lower = between::<FMA>(&cells[pitch], &cells[pitch + 1], right);
                here[line] = between::<FMA>(&upper, &lower, below);
            }
            for (offset, cell) in offsets.iter_mut().zip(std::hint::black_box(&*here)) {
                *offset = [offset[0] + sign * cell[0], offset[1] + sign * cell[1]];
            }
        }
    }
}

/// Convert a whole number in a way that vectorises, as the saturating cast does not.
#[inline(always)]
fn whole(value: f32) -> i32 {
    const ROUND: f32 = 1.5 * (1 << 23) as f32;
    (value.clamp(-4e6, 4e6) + ROUND).to_bits().wrapping_sub(ROUND.to_bits()) as i32
}

#[inline(always)]
fn between<const FMA: bool>(a: &Cell, b: &Cell, share: f32) -> Cell {
    let mut mixed = *a;
    for i in 0..WIDTH {
        mixed[i] = mul_add::<FMA>(share, b[i] - a[i], a[i]);
    }
    mixed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_straight_line_reads_the_cells_ahead_and_behind() {
        let layers: [&[f32]; 3] = [&[0.0; 4], &[1.0; 4], &[1.0, 2.0, 4.0, 8.0]];
        let lines = Lines { layers: &layers, shape: [1, 4], weights: &[1.0, 10.0], sums: 1 };
        let mut out = [0.0; 8];
        let starts = Starts { corner: [0, 0], cols: 4, chosen: &[1; 4] };
        flow_line_sums(&lines, starts, &mut [0.0; 8 * 4 * 7], &mut out).unwrap();
        assert_eq!(out, [42.0, 84.0, 8.0, 0.0, 0.0, 1.0, 12.0, 24.0]);
    }
}
