//! Averaging of overlapping tiles.
//!
//! The state is a running mean and a count, both zero at first. Unlike a sum in single precision,
//! a running mean returns the very value on which all tiles agree.

use std::ops::Range;

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids};
use crate::simd::vectorised;

/// Rows of the grid that one thread takes through all the tiles, in their order.
const BAND: usize = 16;

/// Tiles of one shape, each with the `[row, col]` of its first cell.
pub struct Tiles<'a> {
    pub cells: &'a [f32],
    pub shape: [usize; 2],
    pub corners: &'a [[i64; 2]],
}

/// Take the tiles into the mean. Their overhang and their NaN cells are skipped.
pub fn add(tiles: &Tiles, width: usize, mean: &mut [f32], count: &mut [u32]) -> Result {
    ensure_grids(width, &[mean.len(), count.len()])?;
    let size = tiles.shape[0].saturating_mul(tiles.shape[1]);
    ensure!(
        size.checked_mul(tiles.corners.len()) == Some(tiles.cells.len()),
        "each tile needs one corner"
    );
    if size > 0 && !mean.is_empty() {
        (mean.par_chunks_mut(BAND * width).zip(count.par_chunks_mut(BAND * width)))
            .enumerate()
            .for_each(|(band, (mean, count))| add_to_band(tiles, band * BAND, width, mean, count));
    }
    Ok(())
}

/// Write the mean, with NaN where nothing has landed.
pub fn finish(mean: &[f32], count: &[u32], out: &mut [f32]) -> Result {
    ensure_grids(1, &[mean.len(), count.len(), out.len()])?;
    const CHUNK: usize = 1 << 16;
    (out.par_chunks_mut(CHUNK), mean.par_chunks(CHUNK), count.par_chunks(CHUNK))
        .into_par_iter()
        .for_each(|(out, mean, count)| {
            for ((out, &mean), &count) in out.iter_mut().zip(mean).zip(count) {
                *out = if count > 0 { mean } else { f32::NAN };
            }
        });
    Ok(())
}

/// The part of `0..size` that `length` cells from `start` cover, and the cells cut off before it.
fn overlap(start: i64, length: usize, size: usize) -> Option<(Range<usize>, usize)> {
    let (first, end) = (start.max(0), start.saturating_add(length as i64).min(size as i64));
    (first < end).then(|| (first as usize..end as usize, (first - start) as usize))
}

vectorised!(
    fn add_to_band(tiles: &Tiles, top: usize, width: usize, mean: &mut [f32], count: &mut [u32]) {
        let ([tall, wide], height) = (tiles.shape, mean.len() / width);
        for (tile, &[row, col]) in tiles.cells.chunks(tall * wide).zip(tiles.corners) {
            let rows = overlap(row.saturating_sub(top as i64), tall, height);
            let (Some((rows, above)), Some((cols, before))) = (rows, overlap(col, wide, width))
            else {
                continue;
            };
            for (row, line) in rows.zip(tile[above * wide..].chunks(wide)) {
                let at = row * width + cols.start..row * width + cols.end;
                let cells = mean[at.clone()].iter_mut().zip(&mut count[at]);
                for ((mean, count), &value) in cells.zip(&line[before..]) {
                    *count += u32::from(!value.is_nan());
                    let moved = *mean + (value - *mean) / *count as f32;
                    *mean = if value.is_nan() { *mean } else { moved };
                }
            }
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn averages_what_lands_on_the_grid() {
        let tiles = Tiles {
            cells: &[9.0, 1.0, 2.0, 4.0, 5.0, f32::NAN, 7.0, 7.0, 7.0],
            shape: [1, 3],
            corners: &[[0, -1], [0, 1], [i64::MIN, i64::MAX]],
        };
        let (mut mean, mut count, mut out) = ([0.0; 4], [0; 4], [0.0; 4]);
        add(&tiles, 4, &mut mean, &mut count).unwrap();
        finish(&mean, &count, &mut out).unwrap();
        assert_eq!(out[..3], [1.0, 3.0, 5.0]);
        assert!(out[3].is_nan());
    }
}
