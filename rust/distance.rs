//! The exact Euclidean distance transform.
//!
//! Given each cell's gap to the nearest site in its column, the squared distance along a row is
//! `min over q of (x - q)^2 + gap[q]^2`. Near sites, trying every `q` with vector instructions is
//! the fastest way to it. The stretches that this leaves take the lower envelope of those
//! parabolas (Felzenszwalb and Huttenlocher), whose cost does not grow with the distance.

use std::ops::Range;

use crate::columns::{self, NONE};
use crate::error::Result;
use crate::simd::vectorised;

/// Cells that search together.
const CHUNK: usize = 64;
/// How far the direct search looks. Twice its square fits 16 bits.
const REACH: usize = 176;
/// Offsets tried between two checks of whether a chunk is finished.
const STRIDE: usize = 8;

#[derive(Default)]
struct Scratch {
    /// Squared gaps, capped at `REACH^2`, with margins.
    squares: Vec<u16>,
    /// The envelope's parabolas, each as `(q, q^2 + gap[q]^2)`.
    envelope: Vec<(i64, i64)>,
}

/// Write each cell's distance to the nearest non-zero cell of `mask`, or infinity if there is none.
pub fn distance_to(mask: &[u8], width: usize, out: &mut [f32]) -> Result {
    columns::for_each_row(mask, true, width, out, finish_row)
}

vectorised!(
    fn finish_row(scratch: &mut Scratch, gaps: &[u32], out: &mut [f32]) {
        let Scratch { squares, envelope } = scratch;
        squares.resize(gaps.len() + 2 * REACH + CHUNK, (REACH * REACH) as u16);
        for (square, &gap) in squares[REACH..].iter_mut().zip(gaps) {
            *square = (gap.min(REACH as u32) as u16).pow(2);
        }
        let mut done = 0;
        for start in (0..gaps.len()).step_by(CHUNK) {
            let end = gaps.len().min(start + CHUNK);
            // Deep in a stretch that is far from any site, the search would only fail again.
            if start > done && gaps[start].min(gaps[end - 1]) >= REACH as u32 {
                continue;
            }
            if let Some(best) = search(squares[start..].first_chunk().expect("a margin")) {
                for (out, &square) in out[start..end].iter_mut().zip(&best) {
                    *out = f32::from(square).sqrt();
                }
                if start > done {
                    fill_from_envelope(envelope, gaps, done..start, out);
                }
                done = end;
            }
        }
        if done < gaps.len() {
            fill_from_envelope(envelope, gaps, done..gaps.len(), out);
        }
    }
);

/// The squared distances of the chunk in the middle of `squares`, if all are under `REACH^2`.
#[inline(always)]
fn search(squares: &[u16; CHUNK + 2 * REACH]) -> Option<[u16; CHUNK]> {
    let mut best: [u16; CHUNK] = *squares[REACH..].first_chunk()?;
    for round in 0..REACH / STRIDE {
        for step in 1..=STRIDE {
            let offset = round * STRIDE + step;
            let (left, right) = (&squares[REACH - offset..], &squares[REACH + offset..]);
            for i in 0..CHUNK {
                best[i] = best[i].min(left[i].min(right[i]) + (offset * offset) as u16);
            }
        }
        let searched = ((round + 1) * STRIDE).pow(2) as u16;
        if best.iter().fold(0, |worst, &square| worst.max(square)) < searched {
            return Some(best);
        }
    }
    None
}

/// Fill a stretch that ends, on either side, at the grid's edge or at a cell within `REACH` of a
/// site. The nearest site's column never decreases along a row, so it lies within `REACH` too.
#[inline(always)]
fn fill_from_envelope(
    envelope: &mut Vec<(i64, i64)>,
    gaps: &[u32],
    stretch: Range<usize>,
    out: &mut [f32],
) {
    let columns = stretch.start.saturating_sub(REACH)..gaps.len().min(stretch.end + REACH);
    envelope.clear();
    for (q, &gap) in (columns.start as i64..).zip(&gaps[columns]).filter(|&(_, &gap)| gap < NONE) {
        let height = q * q + i64::from(gap).pow(2);
        while let [.., (q0, h0), (q1, h1)] = envelope[..]
            && i128::from(h1 - h0) * i128::from(q - q1)
                >= i128::from(height - h1) * i128::from(q1 - q0)
        {
            envelope.pop();
        }
        envelope.push((q, height));
    }
    let mut rest = &envelope[..];
    if rest.is_empty() {
        return out[stretch].fill(f32::INFINITY);
    }
    let mut squares = [0; CHUNK];
    for (start, out) in (stretch.start as i64..).step_by(CHUNK).zip(out[stretch].chunks_mut(CHUNK))
    {
        for (x, least) in (start..).zip(&mut squares) {
            let square = |(q, height): (i64, i64)| height + x * (x - 2 * q);
            while rest.len() > 1 && square(rest[1]) <= square(rest[0]) {
                rest = &rest[1..];
            }
            *least = square(rest[0]);
        }
        for (out, &square) in out.iter_mut().zip(&squares) {
            *out = (square as f64).sqrt() as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_brute_force_near_and_far() {
        let (height, width) = (300, 1100);
        let sites = [(0, 0), (290, 40), (100, 520), (101, 521), (7, 1000)];
        let mut mask = vec![0; height * width];
        sites.iter().for_each(|(row, col)| mask[row * width + col] = 1);
        let mut out = vec![0.0; mask.len()];
        distance_to(&mask, width, &mut out).unwrap();
        for (cell, got) in out.into_iter().enumerate() {
            let square = |&(row, col): &(usize, usize)| {
                row.abs_diff(cell / width).pow(2) + col.abs_diff(cell % width).pow(2)
            };
            assert_eq!(got, (sites.iter().map(square).min().unwrap() as f32).sqrt());
        }
    }

    #[test]
    fn is_infinite_without_sites() {
        let mut out = [0.0; 6];
        distance_to(&[0; 6], 3, &mut out).unwrap();
        assert_eq!(out, [f32::INFINITY; 6]);
    }

    #[test]
    fn refuses_a_ragged_grid() {
        assert!(distance_to(&[0; 5], 3, &mut [0.0; 5]).is_err());
    }
}
