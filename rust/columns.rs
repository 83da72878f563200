//! Distances along columns: the first pass of both the distance transform and erosion.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids};
use crate::simd::vectorised;

/// The gap of a cell whose column has no site. Grids are smaller than this either way.
pub const NONE: u32 = 1 << 30;

/// Rows that are swept together, few enough to stay in the cache.
const BAND: usize = 32;

/// Call `finish(scratch, gaps, out_row)` for each row, where `gaps` gives each cell's distance to
/// the nearest site in its column. Sites are the cells where `mask != 0` equals `site`.
pub fn for_each_row<T: Send, S: Default>(
    mask: &[u8],
    site: bool,
    width: usize,
    out: &mut [T],
    finish: impl Fn(&mut S, &[u32], &mut [T]) + Sync,
) -> Result {
    ensure_grids(width, &[mask.len(), out.len()])?;
    if mask.is_empty() {
        return Ok(());
    }
    ensure!(width.max(mask.len() / width) < NONE as usize, "a side must be under {NONE} cells");

    // One bit a cell, a word for each column of a band: a 32nd of the rows to carry gaps across.
    let bands = mask.len().div_ceil(BAND * width);
    let mut sites = vec![0; bands * width];
    (sites.par_chunks_mut(width).zip(mask.par_chunks(BAND * width)))
        .for_each(|(sites, mask)| pack(mask, site, sites));
    let (above, below) = rayon::join(|| carry(&sites, width, true), || carry(&sites, width, false));

    out.par_chunks_mut(BAND * width).enumerate().for_each_init(
        || (S::default(), vec![0; width]),
        |(scratch, gaps), (band, out)| {
            let at = band * width..(band + 1) * width;
            let (sites, above, below) = (&sites[at.clone()], &above[at.clone()], &below[at]);
            for (row, out) in out.chunks_mut(width).enumerate() {
                unpack(sites, above, below, row as u32, gaps);
                finish(scratch, gaps, out);
            }
        },
    );
    Ok(())
}

vectorised!(
    fn pack(mask: &[u8], site: bool, sites: &mut [u32]) {
        for (row, cells) in mask.chunks(sites.len()).enumerate() {
            for (word, &cell) in sites.iter_mut().zip(cells) {
                *word |= u32::from((cell != 0) == site) << row;
            }
        }
    }
);

vectorised!(
    /// For each band and column, the rows that lie between the band and the nearest site above
    /// it (`downwards`) or below it.
    fn carry(sites: &[u32], width: usize, downwards: bool) -> Vec<u32> {
        let bands = sites.len() / width;
        let (mut between, mut running) = (vec![0; sites.len()], vec![NONE; width]);
        for step in 0..bands {
            let start = width * if downwards { step } else { bands - 1 - step };
            between[start..start + width].copy_from_slice(&running);
            for (rows, &word) in running.iter_mut().zip(&sites[start..]) {
                let inside = if downwards { word.leading_zeros() } else { word.trailing_zeros() };
                *rows = inside + if word == 0 { *rows } else { 0 };
            }
        }
        between
    }
);

vectorised!(
    fn unpack(sites: &[u32], above: &[u32], below: &[u32], row: u32, gaps: &mut [u32]) {
        let rest = BAND as u32 - 1 - row;
        for (((gap, &word), &above), &below) in gaps.iter_mut().zip(sites).zip(above).zip(below) {
            let (upper, lower) = (word << rest, word >> row);
            let up = if upper == 0 { above + row + 1 } else { upper.leading_zeros() };
            let down = if lower == 0 { below + rest + 1 } else { lower.trailing_zeros() };
            *gap = up.min(down).min(NONE);
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_cross_bands() {
        let mut mask = [[0, 0]; 150];
        (mask[31][0], mask[128][0]) = (1, 255);
        let mut gaps = [[0, 0]; 150];
        let copy = |_: &mut (), gaps: &[u32], out: &mut [u32]| out.copy_from_slice(gaps);
        for_each_row(mask.as_flattened(), true, 2, gaps.as_flattened_mut(), copy).unwrap();
        for (row, gaps) in (0u32..).zip(gaps) {
            assert_eq!(gaps, [row.abs_diff(31).min(row.abs_diff(128)), NONE]);
        }
    }
}
