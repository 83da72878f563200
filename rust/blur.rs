//! The separable Gaussian blur.
//!
//! Every cell goes through the same operations in the same order, at the edge too, so its value
//! does not depend on where the array was cut.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_positive};
use crate::simd::{keep_lanes, prefetch, vectorised};

/// Cells whose sums stay in registers together.
const STRIP: usize = 64;
/// Rows in one task.
const BAND: usize = 64;
const MAX_RADIUS: usize = 1 << 20;

/// Blur a grid of `rows`, and write the window that starts at the `corner` and is `cols` wide.
///
/// NaN, and cells beyond the edge, count as zero. For a `mean`, they do not count at all: the sum is
/// divided by the weight of the other cells.
pub fn blur(
    rows: &[&[f32]],
    gaussian: Gaussian,
    corner: [usize; 2],
    cols: usize,
    out: &mut [f32],
) -> Result {
    let Gaussian { sigma, radius, mean } = gaussian;
    ensure_positive("sigma", sigma)?;
    ensure!(radius <= MAX_RADIUS, "radius must be at most {MAX_RADIUS}, not {radius}");
    if out.is_empty() {
        return Ok(());
    }
    let (height, width) = (rows.len(), rows.first().map_or(0, |row| row.len()));
    ensure!(
        rows.iter().all(|row| row.len() == width)
            && out.len().is_multiple_of(cols)
            && corner[0].saturating_add(out.len() / cols) <= height
            && corner[1].saturating_add(cols) <= width,
        "the window must lie on the grid"
    );
    let taps = half_kernel(sigma, radius);
    // Taps that reach past the whole grid would only add zeros.
    let taps = [height, width].map(|side| &taps[..taps.len().min(side)]);
    let (first, last) = (corner[1].saturating_sub(radius), width.min(corner[1] + cols + radius));
    let rows: Vec<_> = rows.iter().map(|row| &row[first..last]).collect();
    (out.par_chunks_mut(BAND * cols).enumerate()).for_each_init(
        Scratch::default,
        |scratch, (band, out)| {
            let corner = [corner[0] + band * BAND, corner[1] - first];
            blur_band(&rows, corner, cols, taps, mean, scratch, out);
        },
    );
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Gaussian {
    pub sigma: f64,
    pub radius: usize,
    pub mean: bool,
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

/// What is blurred: the values, or 1 for each cell that has one.
#[derive(Default)]
struct Layer {
    /// A strip of the band and its halo, without NaN, packed to stay in the first-level cache.
    column: Vec<Strip>,
    /// The band after the vertical pass, with zero margins.
    rows: Vec<f32>,
}

#[derive(Default)]
struct Scratch {
    values: Layer,
    known: Layer,
    /// For each strip, whether it has a value in every cell of the band and its halo.
    whole: Vec<bool>,
}

vectorised!(
    fn blur_band(
        rows: &[&[f32]],
        corner: [usize; 2],
        cols: usize,
        taps: [&[f32]; 2],
        mean: bool,
        scratch: &mut Scratch,
        out: &mut [f32],
    ) {
        let Scratch { values, known, whole } = scratch;
        let (height, halo, margin) = (out.len() / cols, taps[0].len() - 1, taps[1].len() - 1);
        let ([top, offset], width) = (corner, rows[0].len());
        let pitch = width.next_multiple_of(STRIP) + STRIP + 2 * margin;
        for layer in [&mut *values, &mut *known].into_iter().take(1 + usize::from(mean)) {
            layer.column.resize(height + 2 * halo, Strip([0.0; STRIP]));
            layer.rows.resize(height * pitch, 0.0);
        }
        // Far from any hole the weights are these, to the bit.
        let down = convolve::<FMA>(taps[0], |_| &[1.0; STRIP]);
        let both = convolve::<FMA>(taps[1], |_| &down);

        whole.clear();
        for left in (0..width).step_by(STRIP) {
            let cells = |i: usize| {
                let row = (top + i).checked_sub(halo).and_then(|row| rows.get(row));
                row.map_or(&[][..], |row| &row[left..])
            };
            let count = values.load(cells, |value| value);
            values.blur_down::<FMA>(taps[0], pitch, margin + left);
            whole.push(count == STRIP * values.column.len());
            if mean && whole[left / STRIP] {
                for row in known.rows.chunks_mut(pitch) {
                    row[margin + left..][..STRIP].copy_from_slice(&down);
                }
            } else if mean {
                known.load(cells, |_| 1.0);
                known.blur_down::<FMA>(taps[0], pitch, margin + left);
            }
        }
        for (row, out) in (0..).step_by(pitch).zip(out.chunks_mut(cols)) {
            for (left, out) in (offset..).step_by(STRIP).zip(out.chunks_mut(STRIP)) {
                let mut sums = values.blur_across::<FMA>(taps[1], row + left);
                if mean {
                    let around = left.checked_sub(margin).and_then(|first| {
                        whole.get(first / STRIP..(left + out.len() + margin).div_ceil(STRIP))
                    });
                    let weights = if around.is_some_and(|around| !around.contains(&false)) {
                        both
                    } else {
                        known.blur_across::<FMA>(taps[1], row + left)
                    };
                    for i in 0..STRIP {
                        sums[i] /= weights[i];
                    }
                }
                match out.first_chunk_mut() {
                    Some(whole) => *whole = sums,
                    None => out.copy_from_slice(&sums[..out.len()]),
                }
            }
        }
    }
);

impl Layer {
    /// Fill the column with what `read` makes of the values in the `cells` of each row. Count those.
    #[inline(always)]
    fn load<'a>(&mut self, cells: impl Fn(usize) -> &'a [f32], read: impl Fn(f32) -> f32) -> usize {
        let mut counts = [0u32; STRIP];
        for (i, Strip(strip)) in self.column.iter_mut().enumerate() {
            keep_lanes();
            let row = cells(i);
            // The processor does not foresee a walk down the columns.
            row.iter().skip(STRIP).take(STRIP).step_by(16).for_each(prefetch);
            let values = row.first_chunk().copied().unwrap_or_else(|| {
                let mut padded = [f32::NAN; STRIP];
                padded[..row.len()].copy_from_slice(row);
                padded
            });
            for j in 0..STRIP {
                strip[j] = if values[j].is_nan() { 0.0 } else { read(values[j]) };
                counts[j] += u32::from(!values[j].is_nan());
            }
        }
        counts.iter().map(|&count| count as usize).sum()
    }

    #[inline(always)]
    fn blur_down<const FMA: bool>(&mut self, taps: &[f32], pitch: usize, left: usize) {
        for (row, around) in
            self.rows.chunks_mut(pitch).zip(self.column.windows(2 * taps.len() - 1))
        {
            row[left..][..STRIP].copy_from_slice(&convolve::<FMA>(taps, |i| &around[i].0));
        }
    }

    #[inline(always)]
    fn blur_across<const FMA: bool>(&self, taps: &[f32], start: usize) -> [f32; STRIP] {
        let row = &self.rows[start..][..STRIP + 2 * (taps.len() - 1)];
        convolve::<FMA>(taps, |i| row[i..].first_chunk().expect("a margin"))
    }
}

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
        let (rows, gaussian): (Vec<_>, _) =
            (field.chunks(70).collect(), Gaussian { sigma: 1.5, radius: 4, mean: false });
        blur(&rows, gaussian, [0, 0], 70, &mut out).unwrap();
        let taps = half_kernel(1.5, 4);
        let tap = |offset: usize| taps.get(offset).copied().unwrap_or(0.0);
        for (cell, &got) in out.iter().enumerate() {
            assert_eq!(got, tap((cell / 70).abs_diff(63)) * tap((cell % 70).abs_diff(64)));
        }
        assert!((out.iter().sum::<f32>() - 1.0).abs() < 1e-6);
    }
}
