//! Cholesky's factorisation of many small matrices at once, one in each lane of the vectors.
//!
//! A matrix is its lower triangle, by rows. In the factor, the diagonal holds reciprocals.

use crate::simd::{Vector, keep_lanes};

/// The rows whose sums the factorisation keeps in registers together.
pub(crate) const BLOCK: usize = 4;

/// Where a row of the lower triangle starts.
#[inline(always)]
pub(crate) fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// A matrix of zeros with so many rows, and room to spare for whole blocks.
pub(crate) fn triangle<V: Vector>(rows: usize) -> Vec<V> {
    vec![V::default(); start(rows + BLOCK)]
}

/// Factor the first `k` rows as `L L'`, and multiply the further ones, up to `rows`, by `L^-1`.
#[inline(always)]
pub(crate) fn factor<V: Vector>(matrix: &mut [V], k: usize, rows: usize, least_pivot: f64) {
    // Column by column, and a block of rows at a time, whose sums overlap in the processor.
    for j in 0..k {
        let mut pivot = V::default();
        for first in (j..rows).step_by(BLOCK) {
            let sums = reduced_rows(matrix, first, j);
            if first == j {
                pivot = sums[0].inverse_root(least_pivot);
            }
            for (i, sum) in sums.into_iter().enumerate() {
                matrix[start(first + i) + j] = sum * pivot;
            }
        }
        matrix[start(j) + j] = pivot;
    }
}

/// Column `j` of a block of rows, each less its scalar product with row `j` so far.
#[inline(always)]
fn reduced_rows<V: Vector>(matrix: &[V], first: usize, j: usize) -> [V; BLOCK] {
    let (mut rows, mut sums) = ([&matrix[..=j]; BLOCK], [V::default(); BLOCK]);
    for i in 0..BLOCK {
        rows[i] = &matrix[start(first + i)..][..=j];
        sums[i] = rows[i][j];
    }
    for (column, &known) in matrix[start(j)..][..j].iter().enumerate() {
        keep_lanes();
        for (sum, row) in sums.iter_mut().zip(rows) {
            *sum = sum.less_product(row[column], known);
        }
    }
    sums
}

/// Multiply `values` by `L^-1`.
#[inline(always)]
pub(crate) fn substitute_forward<V: Vector>(factor: &[V], values: &mut [V]) {
    for i in 0..values.len() {
        let (row, mut rest) = (&factor[start(i)..], values[i]);
        for (&entry, &known) in row.iter().zip(&values[..i]) {
            keep_lanes();
            rest = rest.less_product(entry, known);
        }
        values[i] = rest * row[i];
    }
}

/// Multiply `values` by the transpose of `L^-1`.
#[inline(always)]
pub(crate) fn substitute_back<V: Vector>(factor: &[V], values: &mut [V]) {
    for i in (0..values.len()).rev() {
        let solved = values[i] * factor[start(i) + i];
        values[i] = solved;
        for (rest, &entry) in values[..i].iter_mut().zip(&factor[start(i)..]) {
            keep_lanes();
            *rest = rest.less_product(entry, solved);
        }
    }
}
