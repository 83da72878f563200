//! Erosion by a Euclidean disc.
//!
//! A hole `gap` rows away clears a run of `sqrt(cells^2 - gap^2)` cells to either side of its
//! column. One scan each way along the row joins those runs, and no distance is ever formed.

use crate::columns::{self, NONE};
use crate::error::{Result, ensure};
use crate::simd::{keep_lanes, vectorised};

/// Write whether the nearest zero of `mask` is more than `cells` away from each cell.
pub fn erode(mask: &[u8], width: usize, cells: f64, out: &mut [bool]) -> Result {
    ensure!(cells >= 0.0, "cells must be zero or more, not {cells}");
    let limit = largest_square_within(cells.min(2.0 * f64::from(NONE)));
    let rows = mask.len().checked_div(width).unwrap_or(0) as u64;
    // By gap: the cells cleared to one side, the hole's own column included. The last is for none.
    let by_gap: Vec<u32> = (0..rows.min(limit.isqrt() + 1))
        .map(|gap| (limit - gap * gap).isqrt().min(u64::from(NONE)) as u32 + 1)
        .chain([0])
        .collect();

    columns::for_each_row(mask, false, width, out, |runs, gaps, out| {
        finish_row(&by_gap, gaps, runs, out)
    })
}

vectorised!(
    fn finish_row(by_gap: &[u32], gaps: &[u32], runs: &mut Vec<u32>, keep: &mut [bool]) {
        let Some(last) = by_gap.len().checked_sub(1) else { return };
        runs.resize(gaps.len(), 0);
        for (run, &gap) in runs.iter_mut().zip(gaps) {
            keep_lanes();
            *run = by_gap[(gap as usize).min(last)];
        }
        keep.fill(true);
        for _ in 0..2 {
            clear_forwards(runs, keep);
            runs.reverse();
            keep.reverse();
        }
    }
);

/// Clear the run that starts at each cell. Only a chunk with an end of one goes cell by cell.
#[inline(always)]
fn clear_forwards(runs: &[u32], keep: &mut [bool]) {
    const CHUNK: usize = 64;
    let places: [u32; CHUNK] = std::array::from_fn(|x| x as u32);
    // Where the runs so far end, counted from the start of the chunk.
    let mut end = 0;
    for (runs, keep) in runs.chunks(CHUNK).zip(keep.chunks_mut(CHUNK)) {
        let (mut farthest, mut any) = (end, end);
        for (&run, x) in runs.iter().zip(&places) {
            (farthest, any) = (farthest.max(x + run), any | run);
        }
        if end >= CHUNK as u32 {
            keep.fill(false);
        } else if any > 0 {
            for (x, (keep, &run)) in (0..).zip(keep.iter_mut().zip(runs)) {
                end = end.max(x + run);
                *keep &= end <= x;
            }
        }
        end = farthest.saturating_sub(CHUNK as u32);
    }
}

/// The largest whole number whose rounded root is at most `cells`.
fn largest_square_within(cells: f64) -> u64 {
    let mut square = (cells * cells) as u64 + 1;
    while (square as f64).sqrt() > cells {
        square -= 1;
    }
    square
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_grows_to_a_disc_and_the_edge_stays() {
        let mut mask = [1; 81];
        mask[40] = 0;
        for (cells, cleared) in [(0.0, 1), (1.0, 5), (2.0, 13), (13f64.sqrt(), 45), (1e300, 81)] {
            let mut out = [false; 81];
            erode(&mask, 9, cells, &mut out).unwrap();
            assert_eq!(out.iter().filter(|&&keep| !keep).count(), cleared);
        }
    }

    #[test]
    fn refuses_a_negative_or_nan_distance() {
        assert!(erode(&[1], 1, -1.0, &mut [false]).is_err());
        assert!(erode(&[1], 1, f64::NAN, &mut [false]).is_err());
    }
}
