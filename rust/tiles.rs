//! Where the tiles of a grid go.

use crate::error::{Result, ensure};

/// Square cores as `[top, left, bottom, right]`, row-major, with their corners on the lattice
/// `origin + n * stride`: as few as cover the grid. They may overhang its edges.
pub fn schedule(
    shape: [i64; 2],
    core: i64,
    stride: i64,
    origin: [i64; 2],
) -> Result<Vec<[i64; 4]>> {
    const LARGEST: i64 = 1 << 60;
    ensure!(
        shape.iter().all(|side| (0..LARGEST).contains(side)),
        "{shape:?} is not a grid's shape"
    );
    ensure!((1..LARGEST).contains(&core), "core must be from 1 to {LARGEST}, not {core}");
    ensure!((1..=core).contains(&stride), "stride must be from 1 to core ({core}), not {stride}");
    if shape.contains(&0) {
        return Ok(Vec::new());
    }
    let [(top, rows), (left, cols)] = [0, 1].map(|axis| {
        let first = (origin[axis].rem_euclid(stride) - stride) % stride;
        let uncovered = (shape[axis] - (first + core)).max(0);
        (first, 1 + (uncovered + stride - 1) / stride)
    });
    let mut tiles = Vec::new();
    let count = usize::try_from(rows.saturating_mul(cols)).unwrap_or(usize::MAX);
    ensure!(tiles.try_reserve_exact(count).is_ok(), "{rows} x {cols} tiles do not fit in memory");
    for top in (0..rows).map(|row| top + row * stride) {
        let lefts = (0..cols).map(|col| left + col * stride);
        tiles.extend(lefts.map(|left| [top, left, top + core, left + core]));
    }
    Ok(tiles)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_lattice_over_the_edges() {
        let tiles = schedule([2, 7], 4, 3, [0, 5]).unwrap();
        assert_eq!(tiles, [[0, -1, 4, 3], [0, 2, 4, 6], [0, 5, 4, 9]]);
    }

    #[test]
    fn refuses_gaps_and_absurd_counts() {
        assert!(schedule([9, 9], 2, 3, [0, 0]).is_err());
        assert!(schedule([1 << 40, 1 << 40], 1, 1, [0, 0]).is_err());
    }
}
