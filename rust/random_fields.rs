//! Random fields that can be evaluated at any point, in any order.
//!
//! A field is a sum of levels. Each level is noise on a lattice, averaged over an ellipse around
//! the point. The noise is a hash of the node and of the member's key, so nothing is stored, and a
//! value depends on its own point and key alone.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_positive};
use crate::simd::{keep_lanes, vectorised};

/// Members that share each vector instruction.
const GROUP: usize = 32;
/// Points in one task.
const TASK: usize = 256;
/// The most that a frame may stretch or shrink an offset.
const MOST_STRETCH: f64 = 4.0;
const FARTHEST: f64 = 1e12;

/// Noise on nodes `spacing` apart, averaged within `radius`, and scaled to a deviation of `sigma`.
#[derive(Clone, Copy)]
pub struct Level {
    pub radius: f64,
    pub spacing: f64,
    pub sigma: f64,
}

/// Write one value for each of the `keys` at each point. A point's row-major frame takes an offset
/// to the space in which its ellipses are circles.
pub fn random_fields(
    points: &[[f64; 2]],
    frames: &[[f64; 4]],
    levels: &[Level],
    keys: &[u32],
    out: &mut [f32],
) -> Result {
    ensure!(frames.len() == points.len(), "each point needs a frame");
    ensure!(out.len() == points.len() * keys.len(), "the output needs a value a point and key");
    ensure!(points.as_flattened().iter().all(|x| x.abs() < FARTHEST), "points must be finite");
    let usable = |frame: &[f64; 4]| {
        frame.iter().all(|x| x.abs() <= MOST_STRETCH)
            && reach(frame).iter().all(|&x| x <= MOST_STRETCH)
    };
    ensure!(frames.iter().all(usable), "frames may stretch by at most {MOST_STRETCH}");
    for level in levels {
        ensure_positive("spacing", level.spacing)?;
        ensure!(level.spacing >= 1e-3, "a spacing must be at least 0.001");
        ensure!(
            (1.0..=8.0).contains(&(level.radius / level.spacing)) && level.sigma.is_finite(),
            "a level needs a finite sigma, and a radius of 1 to 8 spacings"
        );
    }
    if !out.is_empty() {
        (points.par_chunks(TASK), frames.par_chunks(TASK), out.par_chunks_mut(TASK * keys.len()))
            .into_par_iter()
            .for_each(|(points, frames, out)| evaluate(points, frames, levels, keys, out));
    }
    Ok(())
}

/// How far a frame's unit circle reaches along each axis.
#[inline(always)]
fn reach(&[a, b, c, d]: &[f64; 4]) -> [f64; 2] {
    let area = (a * d - b * c).abs();
    [(b * b + d * d).sqrt() / area, (a * a + c * c).sqrt() / area]
}

vectorised!(
    fn evaluate(
        points: &[[f64; 2]],
        frames: &[[f64; 4]],
        levels: &[Level],
        keys: &[u32],
        out: &mut [f32],
    ) {
        let mut padded = keys.to_vec();
        padded.resize(keys.len().next_multiple_of(GROUP), 0);
        let mut nodes = Vec::new();
        for ((point, frame), out) in points.iter().zip(frames).zip(out.chunks_mut(keys.len())) {
            nodes.clear();
            let reach = reach(frame);
            for level in levels {
                add_nodes(point, frame, reach, level, &mut nodes);
            }
            for (keys, out) in padded.as_chunks::<GROUP>().0.iter().zip(out.chunks_mut(GROUP)) {
                let mut totals = [0f32; GROUP];
                for &(node, weight) in &nodes {
                    keep_lanes();
                    for lane in 0..GROUP {
                        totals[lane] += weight * noise(node ^ keys[lane]);
                    }
                }
                out.copy_from_slice(&totals[..out.len()]);
            }
        }
    }
);

/// Append the hash and the weight of each node of a level that lies inside the point's ellipse.
#[inline(always)]
fn add_nodes(
    point: &[f64; 2],
    &[a, b, c, d]: &[f64; 4],
    reach: [f64; 2],
    level: &Level,
    nodes: &mut Vec<(u32, f32)>,
) {
    let (start, salt) = (nodes.len(), level.radius.to_bits());
    let (radius, at) = (level.radius / level.spacing, point.map(|x| x / level.spacing));
    // The ellipse is p y^2 + 2 q x y + r x^2 < 1, for offsets y in rows and x in columns.
    let scale = 1.0 / (radius * radius);
    let (p, q, r) = ((a * a + c * c) * scale, (a * b + c * d) * scale, (b * b + d * d) * scale);
    let (rows, per_r) = (radius * reach[0], 1.0 / r);
    let mut power = 0.0;
    for row in (at[0] - rows).ceil() as i64..(at[0] + rows).floor() as i64 + 1 {
        let y = row as f64 - at[0];
        let middle = -q * y * per_r;
        let room = 1.0 - p * y * y - q * y * middle;
        let (centre, half) = (at[1] + middle, (room.max(0.0) * per_r).sqrt());
        for col in (centre - half).ceil() as i64..(centre + half).floor() as i64 + 1 {
            let x = col as f64 - centre;
            let inside = (room - r * x * x).max(0.0);
            power += inside.powi(4);
            nodes.push((node_hash(salt, row, col), (inside * inside) as f32));
        }
    }
    let gain = (level.sigma / power.max(1e-30).sqrt()) as f32;
    nodes[start..].iter_mut().for_each(|(_, weight)| *weight *= gain);
}

#[inline(always)]
fn node_hash(salt: u64, row: i64, col: i64) -> u32 {
    let spread = |index: i64, odd: u64| (index as u64).wrapping_mul(odd);
    let mut x = salt ^ spread(row, 0x9E37_79B9_7F4A_7C15) ^ spread(col, 0xC2B2_AE3D_27D4_EB4F);
    x = (x ^ (x >> 32)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    x = (x ^ (x >> 29)).wrapping_mul(0x94D0_49BB_1331_11EB);
    (x >> 32) as u32
}

/// The difference of two uniform numbers, with a variance of 1. A field adds up dozens.
#[inline(always)]
fn noise(mut x: u32) -> f32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x7FEB_352D);
    x = (x ^ (x >> 15)).wrapping_mul(0x846C_A68B);
    x ^= x >> 16;
    ((x >> 16) as i32 - (x & 0xFFFF) as i32) as f32 * (6f32.sqrt() / 65536.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_have_the_summed_variance_of_the_levels() {
        let level = |radius, sigma| Level { radius, spacing: radius / 2.0, sigma };
        let keys: Vec<u32> = (0..20_000).map(|member| node_hash(1, member, 0)).collect();
        let mut out = vec![0.0; keys.len()];
        let levels = [level(2.0, 3.0), level(9.0, 4.0)];
        random_fields(&[[0.3, -7.1]], &[[0.8, 0.0, 0.0, 1.25]], &levels, &keys, &mut out).unwrap();
        let variance = out.iter().map(|x| x * x).sum::<f32>() / keys.len() as f32;
        assert!((variance / 25.0 - 1.0).abs() < 0.03, "{variance}");
    }
}
