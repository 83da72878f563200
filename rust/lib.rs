//! Geometric kernels of bedres, offered to Python by `bedres.geometry`.
//!
//! Grids are row-major slices. Kernels write into slices that the caller owns, so that NumPy
//! allocates whatever is large. They run on the current rayon pool, and no result depends on how
//! the work is shared among its threads.

mod abreast;
#[cfg(not(test))]
mod bindings;
pub mod blur;
mod cholesky;
mod columns;
pub mod distance;
pub mod erode;
pub mod error;
pub mod flow_lines;
pub mod gap_kriging;
pub mod gradient;
pub mod kdtree;
pub mod krige;
pub mod likeness;
pub mod local_terms;
pub mod perceptron;
pub mod pool;
pub mod raised_distance;
pub mod random_fields;
pub mod scaling;
pub mod sensitivity;
pub mod simd;
pub mod splat;
pub mod steered;
pub mod stitch;
pub mod tiles;
pub mod weights;
