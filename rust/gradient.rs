//! Derivatives of a grid with holes.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids};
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

/// Write the derivative along a `direction`, given by its east and north parts: the first of one
/// field, or the second of the field whose gradient two `fields` are.
pub fn derivative_along(
    fields: &[&[f32]],
    width: usize,
    direction: [&[f32]; 2],
    out: &mut [f32],
) -> Result {
    ensure!((1..=2).contains(&fields.len()), "there must be one field or two");
    for grid in fields.iter().chain(&direction) {
        ensure_grids(width, &[grid.len(), out.len()])?;
    }
    if out.is_empty() {
        return Ok(());
    }
    (out.par_chunks_mut(BAND * width).enumerate())
        .for_each(|(band, out)| band_along(fields, width, band * BAND, direction, out));
    Ok(())
}

vectorised!(
    fn band_gradient(field: &[f32], width: usize, top: usize, east: &mut [f32], north: &mut [f32]) {
        let mut rows = Rows::new(width);
        for (number, (east, north)) in
            (top..).zip(east.chunks_mut(width).zip(north.chunks_mut(width)))
        {
            rows.gradient(field, number, east, north);
        }
    }
);

vectorised!(
    fn band_along(
        fields: &[&[f32]],
        width: usize,
        top: usize,
        direction: [&[f32]; 2],
        out: &mut [f32],
    ) {
        let (mut rows, mut east, mut north) =
            (Rows::new(width), vec![0.0; width], vec![0.0; width]);
        for (number, out) in (top..).zip(out.chunks_mut(width)) {
            let [x, y] = direction.map(|part| &part[number * width..][..width]);
            let (east, north, out) = (&mut east[..width], &mut north[..width], &mut out[..width]);
            rows.gradient(fields[0], number, east, north);
            for i in 0..width {
                out[i] = east[i] * x[i] + north[i] * y[i];
            }
            if let Some(second) = fields.get(1) {
                rows.gradient(second, number, east, north);
                for i in 0..width {
                    out[i] = out[i] * x[i] + (east[i] * x[i] + north[i] * y[i]) * y[i];
                }
            }
        }
    }
);

/// A row of NaN, and room for a row between two NaN.
struct Rows {
    outside: Vec<f32>,
    padded: Vec<f32>,
}

impl Rows {
    fn new(width: usize) -> Self {
        Self { outside: vec![f32::NAN; width], padded: vec![f32::NAN; width + 2] }
    }

    #[inline(always)]
    fn gradient(&mut self, field: &[f32], number: usize, east: &mut [f32], north: &mut [f32]) {
        let width = self.outside.len();
        let row = |number: usize| field.chunks(width).nth(number).unwrap_or(&self.outside);
        let here = row(number);
        self.padded[1..=width].copy_from_slice(here);
        differences(&self.padded[2..], here, &self.padded, east);
        differences(row(number.wrapping_sub(1)), here, row(number + 1), north);
    }
}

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
