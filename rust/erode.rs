//! Erosion by a Euclidean disc.
//!
//! A hole `gap` rows away clears a run of `sqrt(cells^2 - gap^2)` cells to either side of its
//! column. One scan each way along the row joins those runs, and no distance is ever formed.

use crate::columns::{self, NONE};
use crate::error::{Result, ensure};

/// Write whether the nearest zero of `mask` is more than `cells` away from each cell.
pub fn erode(mask: &[u8], width: usize, cells: f64, out: &mut [bool]) -> Result {
    ensure!(cells >= 0.0, "cells must be zero or more, not {cells}");
    let limit = largest_square_within(cells.min(2.0 * f64::from(NONE)));
    let rows = mask.len().checked_div(width).unwrap_or(0) as u64;
    // By gap: the cells cleared to one side, the hole's own column included. The last is for none.
    let runs: Vec<u32> = (0..rows.min(limit.isqrt() + 1))
        .map(|gap| (limit - gap * gap).isqrt().min(u64::from(NONE)) as u32 + 1)
        .chain([0])
        .collect();

    columns::for_each_row(mask, false, width, out, |_: &mut (), gaps, out| {
        let run = |gap: u32| runs[(gap as usize).min(runs.len() - 1)];
        let mut cleared = 0;
        for (x, (keep, &gap)) in (0..).zip(out.iter_mut().zip(gaps)) {
            cleared = cleared.max(x + run(gap));
            *keep = cleared <= x;
        }
        cleared = 0;
        for (x, (keep, &gap)) in (0..).zip(out.iter_mut().zip(gaps).rev()) {
            cleared = cleared.max(x + run(gap));
            *keep &= cleared <= x;
        }
    })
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
