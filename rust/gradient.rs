//! Derivatives of a grid with holes.

use rayon::prelude::*;

use crate::error::{Result, ensure_grids};
use crate::simd::vectorised;

/// Rows in one task.
const BAND: usize = 64;

/// Write the change of `field` for each cell eastward and northward. Rows run southward.
///
/// Differences are central, and one-sided beside a NaN or the edge.
pub fn edge_gradient(field: &[f32], width: usize, east: &mut [f32], north: &mut [f32]) -> Result {
    ensure_grids(width, &[field.len(), east.len(), north.len()])?;
    if field.is_empty() {
        return Ok(());
    }
    (east.par_chunks_mut(BAND * width).zip(north.par_chunks_mut(BAND * width)))
        .enumerate()
        .for_each(|(band, (east, north))| band_gradient(field, width, band * BAND, east, north));
    Ok(())
}

vectorised!(
    fn band_gradient(field: &[f32], width: usize, top: usize, east: &mut [f32], north: &mut [f32]) {
        let outside = vec![f32::NAN; width];
        let row = |number: usize| field.chunks(width).nth(number).unwrap_or(&outside);
        let mut padded = vec![f32::NAN; width + 2];
        for (number, (east, north)) in
            (top..).zip(east.chunks_mut(width).zip(north.chunks_mut(width)))
        {
            let here = row(number);
            padded[1..=width].copy_from_slice(here);
            differences(&padded[2..], here, &padded, east);
            differences(row(number.wrapping_sub(1)), here, row(number + 1), north);
        }
    }
);

#[inline(always)]
fn differences(ahead: &[f32], here: &[f32], behind: &[f32], out: &mut [f32]) {
    for (((out, &ahead), &here), &behind) in out.iter_mut().zip(ahead).zip(here).zip(behind) {
        let one_sided = if ahead.is_nan() { here - behind } else { ahead - here };
        let central = (ahead - behind) * 0.5;
        *out = if central.is_nan() { one_sided } else { central };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_central_inside_and_one_sided_at_a_hole() {
        let (mut east, mut north) = ([0.0; 4], [0.0; 4]);
        edge_gradient(&[1.0, 2.0, 5.0, f32::NAN], 4, &mut east, &mut north).unwrap();
        assert_eq!(east[..3], [1.0, 2.0, 3.0]);
        assert!(east[3].is_nan() && north.iter().all(|value| value.is_nan()));
    }
}
