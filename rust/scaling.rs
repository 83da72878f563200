//! Takes features to the scale that networks read, and measures how far they leave a range.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2};

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{mul_add, vectorised};

/// Rows in one task of `standardise`, and cells in one of `excess`.
const BAND: usize = 16;
const TASK: usize = 2048;

#[derive(Clone, Copy)]
pub struct Scaling {
    pub centre: f32,
    pub gain: f32,
    pub squash: bool,
}

/// Write `(value - centre) * gain`, or 0 if that is not finite; if `squash`, its arcsinh.
pub fn standardise(rows: &[&[f32]], scaling: Scaling, out: &mut [&mut [f32]]) -> Result {
    ensure!(
        rows.iter().map(|row| row.len()).eq(out.iter().map(|row| row.len())),
        "the output does not have the shape of the values"
    );
    (rows.par_chunks(BAND).zip(out.par_chunks_mut(BAND)))
        .for_each(|(rows, out)| standardise_band(rows, scaling, out));
    Ok(())
}

vectorised!(
    fn standardise_band(rows: &[&[f32]], scaling: Scaling, out: &mut [&mut [f32]]) {
        for (row, out) in rows.iter().zip(out) {
            for (&value, out) in row.iter().zip(out.iter_mut()) {
                let scaled = (value - scaling.centre) * scaling.gain;
                let scaled = if scaled.is_finite() { scaled } else { 0.0 };
                *out = if scaling.squash { arcsinh::<FMA>(scaled) } else { scaled };
            }
        }
    }
);

/// Good to 2e-7 of the larger of 1 and the result, for sizes up to 1e18. Beyond, it stays there.
#[inline(always)]
fn arcsinh<const FMA: bool>(x: f32) -> f32 {
    let mul_add = mul_add::<FMA>;
    let size = if x.abs() < 1e18 { x.abs() } else { 1e18 };
    let bits = (size + mul_add(size, size, 1.0).sqrt()).to_bits();
    // The argument of the logarithm is 2^n m, with m within a factor of root 2 of 1.
    let n = bits.wrapping_sub(FRAC_1_SQRT_2.to_bits()) >> 23;
    let m = f32::from_bits(bits.wrapping_sub(n << 23));
    // ln(m) is twice the inverse hyperbolic tangent of this.
    let t = (m - 1.0) / (m + 1.0);
    let series =
        [2.0 / 5.0, 2.0 / 3.0, 2.0].iter().fold(2.0 / 7.0, |sum, &c| mul_add(sum, t * t, c));
    mul_add(n as i32 as f32, LN_2, series * t).copysign(x)
}

/// Write each cell's mean, over the rows of `table`, of its squared distance from that row's range.
pub fn excess(table: &[&[f32]], ranges: &[[f32; 2]], out: &mut [f32]) -> Result {
    ensure!(!table.is_empty() && ranges.len() == table.len(), "each channel needs a range");
    ensure!(table.iter().all(|row| row.len() == out.len()), "the output does not fit the table");
    (out.par_chunks_mut(TASK).enumerate())
        .for_each(|(task, out)| excess_run(table, ranges, task * TASK, out));
    Ok(())
}

vectorised!(
    fn excess_run(table: &[&[f32]], ranges: &[[f32; 2]], first: usize, out: &mut [f32]) {
        out.fill(0.0);
        for (row, &[low, high]) in table.iter().zip(ranges) {
            for (total, &value) in out.iter_mut().zip(&row[first..]) {
                let raised = if value > low { value } else { low };
                let beyond = value - if raised < high { raised } else { high };
                *total += beyond * beyond;
            }
        }
        for total in out {
            *total /= table.len() as f32;
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arcsinh_is_close_and_keeps_zero() {
        for x in (-3000..3000).map(|i| (i as f32 / 100.0).sinh()) {
            let exact = f64::from(x).asinh();
            assert!(
                (f64::from(arcsinh::<false>(x)) - exact).abs() < 2e-7 * exact.abs().max(1.0),
                "{x}"
            );
        }
        assert_eq!(arcsinh::<true>(0.0), 0.0);
    }
}
