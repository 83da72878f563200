//! Takes features to the scale that networks read, and measures how far they leave a range.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2};

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{mul_add, vectorised};

/// Rows in one task of `standardise`, and cells in one of `excess`.
const BAND: usize = 16;
const TASK: usize = 2048;

/// A cell's centre and scale are a weighted mean of the `pairs`.
pub struct Scaling<'a> {
    pub pairs: Vec<[f32; 2]>,
    /// The rows of weights of each pair after the first, which has what they leave of 1.
    pub shares: Vec<Vec<&'a [f32]>>,
    pub squash: bool,
}

/// Write `(value - centre) / scale`, or 0 if that is not finite; if `squash`, its arcsinh.
pub fn standardise(rows: &[&[f32]], scaling: &Scaling, out: &mut [&mut [f32]]) -> Result {
    let lengths = || rows.iter().map(|row| row.len());
    ensure!(
        lengths().eq(out.iter().map(|row| row.len()))
            && scaling.shares.iter().all(|share| lengths().eq(share.iter().map(|row| row.len()))),
        "the output and the shares must have the shape of the values"
    );
    ensure!(scaling.pairs.len() == 1 + scaling.shares.len(), "each later centre needs its shares");
    (rows.par_chunks(BAND).zip(out.par_chunks_mut(BAND)).enumerate())
        .for_each(|(band, (rows, out))| standardise_band(rows, band * BAND, scaling, out));
    Ok(())
}

vectorised!(
    fn standardise_band(rows: &[&[f32]], top: usize, scaling: &Scaling, out: &mut [&mut [f32]]) {
        let ([centre, scale], mut scales) = (scaling.pairs[0], Vec::new());
        for (row, (values, out)) in (top..).zip(rows.iter().zip(out)) {
            scales.clear();
            scales.resize(values.len(), scale);
            for (&value, out) in values.iter().zip(out.iter_mut()) {
                *out = value - centre;
            }
            for (shares, other) in scaling.shares.iter().zip(&scaling.pairs[1..]) {
                let (further, wider) = (other[0] - centre, other[1] - scale);
                for ((out, scale), share) in out.iter_mut().zip(&mut scales).zip(shares[row]) {
                    *out -= share * further;
                    *scale += share * wider;
                }
            }
            for (out, scale) in out.iter_mut().zip(&scales) {
                let scaled = *out / scale;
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
