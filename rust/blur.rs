//! The separable Gaussian blur.
//!
//! Every cell goes through the same operations in the same order, at the edge too, so its value
//! does not depend on where the array was cut.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids, ensure_positive};
use crate::simd::vectorised;

/// Cells whose sums stay in registers together.
const STRIP: usize = 64;
/// Rows in one task.
const BAND: usize = 64;
const MAX_RADIUS: usize = 1 << 20;

/// Blur each `[height, width]` grid of `fields`. NaN, and cells beyond the edge, count as zero.
pub fn blur(
    fields: &[f32],
    shape: [usize; 2],
    sigma: f64,
    radius: usize,
    out: &mut [f32],
) -> Result {
    let [height, width] = shape;
    ensure_positive("sigma", sigma)?;
    ensure!(radius <= MAX_RADIUS, "radius must be at most {MAX_RADIUS}, not {radius}");
    ensure_grids(height.saturating_mul(width), &[fields.len(), out.len()])?;
    if fields.is_empty() {
        return Ok(());
    }
    let taps = half_kernel(sigma, radius);
    // Taps that reach past the whole grid would only add zeros.
    let taps = [height, width].map(|side| &taps[..taps.len().min(side)]);
    (fields.par_chunks(height * width).zip(out.par_chunks_mut(height * width)))
        .flat_map(|(field, out)| {
            out.par_chunks_mut(BAND * width).enumerate().map(move |(band, out)| (field, band, out))
        })
        .for_each_init(Scratch::default, |scratch, (field, band, out)| {
            blur_band(field, width, band * BAND, taps, scratch, out);
        });
    Ok(())
}

/// The weights at offsets `0..=radius`, normalised over both sides.
fn half_kernel(sigma: f64, radius: usize) -> Vec<f32> {
    let weight = |offset: usize| (-0.5 * (offset as f64 / sigma).powi(2)).exp();
    let total = 2.0 * (0..=radius).map(weight).sum::<f64>() - 1.0;
    (0..=radius).map(|offset| (weight(offset) / total) as f32).collect()
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Strip([f32; STRIP]);

#[derive(Default)]
struct Scratch {
    /// A strip of the band and its halo, without NaN, packed to stay in the first-level cache.
    column: Vec<Strip>,
    /// The band after the vertical pass, with zero margins.
    rows: Vec<f32>,
}

vectorised!(
    fn blur_band(
        field: &[f32],
        width: usize,
        top: usize,
        taps: [&[f32]; 2],
        scratch: &mut Scratch,
        out: &mut [f32],
    ) {
        let Scratch { column, rows } = scratch;
        let (height, halo, margin) = (out.len() / width, taps[0].len() - 1, taps[1].len() - 1);
        let pitch = width.next_multiple_of(STRIP) + 2 * margin;
        column.resize(height + 2 * halo, Strip([0.0; STRIP]));
        rows.resize(height * pitch, 0.0);

        for left in (0..width).step_by(STRIP) {
            for (i, Strip(strip)) in column.iter_mut().enumerate() {
                *strip = [0.0; STRIP];
                let row = (top + i)
                    .checked_sub(halo)
                    .and_then(|row| field.get(row * width..(row + 1) * width));
                for (cell, &value) in strip.iter_mut().zip(row.map_or(&[][..], |row| &row[left..]))
                {
                    *cell = if value.is_nan() { 0.0 } else { value };
                }
            }
            for (row, around) in rows.chunks_mut(pitch).zip(column.windows(2 * halo + 1)) {
                let sums = convolve::<FMA>(taps[0], |i| &around[i].0);
                row[margin + left..][..STRIP].copy_from_slice(&sums);
            }
        }
        for (row, out) in rows.chunks(pitch).zip(out.chunks_mut(width)) {
            for (left, out) in (0..).step_by(STRIP).zip(out.chunks_mut(STRIP)) {
                let sums =
                    convolve::<FMA>(taps[1], |i| row[left + i..].first_chunk().expect("a margin"));
                match out.first_chunk_mut() {
                    Some(whole) => *whole = sums,
                    None => out.copy_from_slice(&sums[..out.len()]),
                }
            }
        }
    }
);

/// The weighted sum of the strips `at(0)` to `at(2 * radius)`.
#[inline(always)]
fn convolve<'a, const FMA: bool>(
    taps: &[f32],
    at: impl Fn(usize) -> &'a [f32; STRIP],
) -> [f32; STRIP] {
    let radius = taps.len() - 1;
    let mut sums = *at(radius);
    for sum in &mut sums {
        *sum *= taps[0];
    }
    for (offset, &tap) in taps.iter().enumerate().skip(1) {
        let (before, after) = (at(radius - offset), at(radius + offset));
        for i in 0..STRIP {
            let pair = before[i] + after[i];
            sums[i] = if FMA { pair.mul_add(tap, sums[i]) } else { pair * tap + sums[i] };
        }
    }
    // A zero's sign would show how many taps were left out.
    for sum in &mut sums {
        *sum += 0.0;
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impulse_among_nan_becomes_the_kernel() {
        let (mut field, mut out) = (vec![f32::NAN; 70 * 70], vec![0.0; 70 * 70]);
        field[63 * 70 + 64] = 1.0;
        blur(&field, [70, 70], 1.5, 4, &mut out).unwrap();
        let taps = half_kernel(1.5, 4);
        let tap = |offset: usize| taps.get(offset).copied().unwrap_or(0.0);
        for (cell, &got) in out.iter().enumerate() {
            assert_eq!(got, tap((cell / 70).abs_diff(63)) * tap((cell % 70).abs_diff(64)));
        }
        assert!((out.iter().sum::<f32>() - 1.0).abs() < 1e-6);
    }
}
