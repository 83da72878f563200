//! The distance to the nearest of some sites that each lie above the grid.
//!
//! Its square is a minimum of parabolas, which is taken along the rows and then along the columns
//! (Felzenszwalb and Huttenlocher 2012, Distance transforms of sampled functions).

use crate::error::{Result, ensure, ensure_grids};

/// Write `min sqrt(d^2 + height^2)` over all cells, or infinity if no height is finite.
pub fn raised_distance(heights: &[f32], width: usize, out: &mut [f32]) -> Result {
    ensure_grids(width, &[heights.len(), out.len()])?;
    ensure!(!heights.iter().any(|height| height.is_nan()), "heights must not hold NaN");
    if heights.is_empty() {
        return Ok(());
    }
    let rows = heights.len() / width;
    let mut envelope = Vec::new();
    let mut by_column = vec![0.0; heights.len()];
    for (row, own) in heights.chunks(width).enumerate() {
        let squares = own.iter().map(|&height| f64::from(height).powi(2));
        lowest(squares, &mut envelope, |col, square| by_column[col * rows + row] = square);
    }
    for (col, squares) in by_column.chunks(rows).enumerate() {
        let write = |row: usize, square: f64| out[row * width + col] = square.sqrt() as f32;
        lowest(squares.iter().copied(), &mut envelope, write);
    }
    Ok(())
}

/// `(x - apex)^2 + least`, which is the lowest of its envelope from `start` on.
struct Parabola {
    apex: f64,
    least: f64,
    start: f64,
}

/// Give `write` each place `x` along a line, and `min (x - q)^2 + values[q]`.
fn lowest(
    values: impl ExactSizeIterator<Item = f64>,
    envelope: &mut Vec<Parabola>,
    mut write: impl FnMut(usize, f64),
) {
    let count = values.len();
    envelope.clear();
    for (place, least) in values.enumerate().filter(|(_, value)| value.is_finite()) {
        let (apex, mut start) = (place as f64, f64::NEG_INFINITY);
        while let Some(last) = envelope.last() {
            start = (apex + last.apex + (least - last.least) / (apex - last.apex)) / 2.0;
            if start > last.start {
                break;
            }
            envelope.pop();
        }
        envelope.push(Parabola { apex, least, start });
    }
    let mut current = 0;
    for place in 0..count {
        let x = place as f64;
        while envelope.get(current + 1).is_some_and(|next| next.start <= x) {
            current += 1;
        }
        let value = envelope.get(current).map(|one| (x - one.apex).powi(2) + one.least);
        write(place, value.unwrap_or(f64::INFINITY));
    }
}
