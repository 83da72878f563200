//! The module `bedres._core`. It turns contiguous arrays into slices, and nothing more.

use numpy::{
    IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArray3, PyReadonlyArray4,
    PyReadwriteArray1, PyReadwriteArray2, PyReadwriteArray3, PyReadwriteArray4, PyReadwriteArray5,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

use crate::error::{Invalid, Result};

impl From<Invalid> for PyErr {
    fn from(Invalid(message): Invalid) -> Self {
        PyValueError::new_err(message)
    }
}

/// Run a kernel without the GIL, on as many threads as `bedres.runtime.threads.granted()` allows.
fn run<T: Send>(py: Python, kernel: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    let threads = py.import("bedres.runtime.threads")?.call_method0("granted")?.extract()?;
    let pool = crate::pool::sized(threads)
        .map_err(|error| PyOSError::new_err(format!("cannot start {threads} threads: {error}")))?;
    Ok(py.detach(|| pool.install(kernel))?)
}

fn systems<'a>(
    points: &'a PyReadonlyArray2<f64>,
    targets: &'a PyReadonlyArray2<f64>,
    frames: &'a PyReadonlyArray3<f64>,
    neighbours: &'a PyReadonlyArray2<i64>,
    noise: &'a PyReadonlyArray2<f64>,
) -> PyResult<crate::weights::Systems<'a>> {
    Ok(crate::weights::Systems {
        points: points.as_slice()?.as_chunks().0,
        targets: targets.as_slice()?.as_chunks().0,
        frames: frames.as_slice()?.as_chunks().0,
        neighbours: neighbours.as_slice()?,
        noise: noise.as_slice()?,
        k: neighbours.shape()[1],
    })
}

fn grids<'a>(arrays: &'a [PyReadonlyArray2<f32>]) -> PyResult<Vec<&'a [f32]>> {
    arrays.iter().map(|array| Ok(array.as_slice()?)).collect()
}

/// The rows of an array in which each row is contiguous.
fn rows<'a>(array: &'a PyReadonlyArray2<f32>) -> Result<Vec<&'a [f32]>> {
    contiguous(array.as_array().into_outer_iter().map(|row| row.to_slice()))
}

fn contiguous<T>(rows: impl Iterator<Item = Option<T>>) -> Result<Vec<T>> {
    rows.collect::<Option<_>>().ok_or_else(|| Invalid("each row must be contiguous".into()))
}

fn steered_weights<'a>(
    networks: &'a [[PyReadonlyArray2<f32>; 6]],
) -> PyResult<Vec<crate::steered::Weights<'a>>> {
    let weights = networks.iter().map(|layers| {
        let [stem, encoder, aspp, context, detail, head] =
            grids(layers)?.try_into().expect("six layers");
        Ok(crate::steered::Weights { stem, encoder, aspp, context, detail, head })
    });
    weights.collect()
}

/// The attributes of `bedres.kernels.kriging.Field`.
#[derive(FromPyObject)]
struct Field<'py> {
    values: PyReadonlyArray2<'py, f32>,
    noise: PyReadonlyArray1<'py, f32>,
    sills: Vec<f64>,
    lengths: Vec<f64>,
    stretch: f64,
    nugget: f64,
    fade_scale: f64,
    mean_variance: f64,
}

impl Field<'_> {
    fn borrowed(&self) -> PyResult<crate::gap_kriging::Field<'_>> {
        Ok(crate::gap_kriging::Field {
            covariance: crate::krige::Covariance::new(&self.sills, &self.lengths)?,
            stretch: self.stretch,
            nugget: self.nugget,
            fade_scale: self.fade_scale,
            noise: self.noise.as_slice()?,
            mean_variance: self.mean_variance,
            values: rows(&self.values)?,
        })
    }
}

#[pymodule]
mod _core {
    use super::*;

    #[pymodule_export]
    const LONGEST_RATE: usize = crate::steered::LONGEST_RATE;

    #[pymodule_export]
    const WIDEST_TO_LEARN: usize = crate::steered::learning::WIDEST;

    #[pyfunction]
    fn vector_paths() -> Vec<&'static str> {
        crate::simd::PATHS[..crate::simd::allowed()].to_vec()
    }

    #[pyfunction]
    fn limit_vector_paths(count: usize) {
        crate::simd::limit(count);
    }

    #[pyfunction]
    fn distance_to(
        py: Python,
        mask: PyReadonlyArray2<u8>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let (width, mask, out) = (mask.shape()[1], mask.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::distance::distance_to(mask, width, out))
    }

    #[pyfunction]
    fn raised_distance(
        py: Python,
        heights: PyReadonlyArray2<f32>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let (width, heights, out) = (heights.shape()[1], heights.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::raised_distance::raised_distance(heights, width, out))
    }

    #[pyfunction]
    fn erode(
        py: Python,
        mask: PyReadonlyArray2<u8>,
        cells: f64,
        mut out: PyReadwriteArray2<bool>,
    ) -> PyResult<()> {
        let (width, mask, out) = (mask.shape()[1], mask.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::erode::erode(mask, width, cells, out))
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn splat(
        py: Python,
        rows: PyReadonlyArray1<f64>,
        cols: PyReadonlyArray1<f64>,
        values: PyReadonlyArray1<f64>,
        k: usize,
        radius: f64,
        mut mean: PyReadwriteArray2<f64>,
        mut weight: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let picks = crate::splat::Picks {
            rows: rows.as_slice()?,
            cols: cols.as_slice()?,
            values: values.as_slice()?,
        };
        let (width, mean, weight) = (mean.shape()[1], mean.as_slice_mut()?, weight.as_slice_mut()?);
        run(py, || crate::splat::splat(&picks, width, k, radius, mean, weight))
    }

    #[pyfunction]
    fn blur(
        py: Python,
        field: PyReadonlyArray2<f32>,
        sigma: f64,
        radius: usize,
        mean: bool,
        corner: [usize; 2],
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let (field, gaussian) = (rows(&field)?, crate::blur::Gaussian { sigma, radius, mean });
        let (cols, out) = (out.shape()[1], out.as_slice_mut()?);
        run(py, || crate::blur::blur(&field, gaussian, corner, cols, out))
    }

    #[pyfunction]
    fn edge_gradient(
        py: Python,
        field: PyReadonlyArray2<f32>,
        mut east: PyReadwriteArray2<f32>,
        mut north: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let (width, field) = (field.shape()[1], field.as_slice()?);
        let (east, north) = (east.as_slice_mut()?, north.as_slice_mut()?);
        run(py, || crate::gradient::edge_gradient(field, width, east, north))
    }

    #[pyfunction]
    fn derivative_along(
        py: Python,
        fields: Vec<PyReadonlyArray2<f32>>,
        east: PyReadonlyArray2<f32>,
        north: PyReadonlyArray2<f32>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let fields = grids(&fields)?;
        let direction = [east.as_slice()?, north.as_slice()?];
        let (width, out) = (out.shape()[1], out.as_slice_mut()?);
        run(py, || crate::gradient::derivative_along(&fields, width, direction, out))
    }

    #[pyfunction]
    fn standardise(
        py: Python,
        values: PyReadonlyArray2<f32>,
        pairs: Vec<[f32; 2]>,
        shares: Vec<PyReadonlyArray2<f32>>,
        squash: bool,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let shares = shares.iter().map(rows).collect::<Result<_>>()?;
        let (values, scaling) = (rows(&values)?, crate::scaling::Scaling { pairs, shares, squash });
        let mut out =
            contiguous(out.as_array_mut().into_outer_iter_mut().map(|row| row.into_slice()))?;
        run(py, || crate::scaling::standardise(&values, &scaling, &mut out))
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn steered(
        py: Python,
        networks: Vec<[PyReadonlyArray2<f32>; 6]>,
        rates: Vec<usize>,
        features: Vec<PyReadonlyArray2<f32>>,
        flow: [PyReadonlyArray2<f32>; 2],
        border: usize,
        wanted: PyReadonlyArray2<u8>,
        mut out: PyReadwriteArray3<f32>,
    ) -> PyResult<()> {
        use crate::steered::{Inputs, steered};
        let weights = steered_weights(&networks)?;
        let inputs = Inputs {
            features: features.iter().map(rows).collect::<Result<_>>()?,
            flow: [rows(&flow[0])?, rows(&flow[1])?],
            cols: flow[0].shape()[1],
        };
        let (wanted, out) = (wanted.as_slice()?, out.as_slice_mut()?);
        run(py, || steered(&weights, &rates, &inputs, border, wanted, out))
    }

    #[pyclass(frozen, module = "bedres._core")]
    struct SteeredPass(crate::steered::learning::Kept);

    #[pyfunction]
    fn steered_tiles(
        py: Python,
        networks: Vec<[PyReadonlyArray2<f32>; 6]>,
        rates: Vec<usize>,
        tiles: PyReadonlyArray4<f32>,
        mut out: PyReadwriteArray4<f32>,
    ) -> PyResult<SteeredPass> {
        use crate::steered::learning::{Tiles, outputs};
        let shape = tiles.shape().try_into().expect("four dimensions");
        let (weights, tiles) =
            (steered_weights(&networks)?, Tiles { values: tiles.as_slice()?, shape });
        let out = out.as_slice_mut()?;
        run(py, || outputs(&weights, &rates, &tiles, out)).map(SteeredPass)
    }

    #[pyfunction]
    fn steered_gradients(
        py: Python,
        networks: Vec<[PyReadonlyArray2<f32>; 6]>,
        rates: Vec<usize>,
        kept: &SteeredPass,
        slopes: PyReadonlyArray4<f32>,
        mut out: PyReadwriteArray3<f32>,
    ) -> PyResult<()> {
        let (weights, slopes, out) =
            (steered_weights(&networks)?, slopes.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::steered::learning::gradients(&weights, &rates, &kept.0, slopes, out))
    }

    #[pyfunction]
    fn likeness_sums(
        py: Python,
        table: PyReadonlyArray2<f32>,
        relevance: PyReadonlyArray1<f32>,
        centres: PyReadonlyArray2<f32>,
        weights: PyReadonlyArray1<f32>,
        mut out: PyReadwriteArray1<f32>,
    ) -> PyResult<()> {
        let bumps = crate::likeness::Bumps {
            relevance: relevance.as_slice()?,
            centres: centres.as_slice()?,
            weights: weights.as_slice()?,
        };
        let (table, out) = (rows(&table)?, out.as_slice_mut()?);
        run(py, || crate::likeness::likeness_sums(&bumps, &table, out))
    }

    #[pyfunction]
    fn local_terms(
        py: Python,
        table: PyReadonlyArray2<f32>,
        coefficients: PyReadonlyArray2<f32>,
        ends: PyReadonlyArray1<i64>,
        nodes: PyReadonlyArray2<i64>,
        weights: PyReadonlyArray2<f32>,
        mut out: PyReadwriteArray1<f32>,
    ) -> PyResult<()> {
        use crate::local_terms::{Tents, local_terms};
        let (table, coefficients, weights) = (rows(&table)?, rows(&coefficients)?, rows(&weights)?);
        let (ends, nodes) = (ends.as_slice()?, nodes.as_slice()?.as_chunks().0);
        let (tents, out) = (Tents { ends, nodes, weights: &weights }, out.as_slice_mut()?);
        run(py, || local_terms(&table, &coefficients, &tents, out))
    }

    #[pyfunction]
    fn excess(
        py: Python,
        table: PyReadonlyArray2<f32>,
        ranges: PyReadonlyArray2<f32>,
        mut out: PyReadwriteArray1<f32>,
    ) -> PyResult<()> {
        let (table, ranges, out) =
            (rows(&table)?, ranges.as_slice()?.as_chunks().0, out.as_slice_mut()?);
        run(py, || crate::scaling::excess(&table, ranges, out))
    }

    #[pyfunction]
    fn perceptrons(
        py: Python,
        table: PyReadonlyArray2<f32>,
        hidden: PyReadonlyArray3<f32>,
        bias: PyReadonlyArray2<f32>,
        output: PyReadonlyArray3<f32>,
        linear: PyReadonlyArray3<f32>,
        mut out: PyReadwriteArray3<f32>,
    ) -> PyResult<()> {
        let networks = crate::perceptron::Perceptrons {
            count: hidden.shape()[0],
            hidden: hidden.as_slice()?,
            bias: bias.as_slice()?,
            output: output.as_slice()?,
            linear: linear.as_slice()?,
        };
        let (table, out) = (rows(&table)?, out.as_slice_mut()?);
        run(py, || crate::perceptron::perceptrons(&networks, &table, out))
    }

    #[pyfunction]
    fn schedule_tiles(
        py: Python<'_>,
        shape: [i64; 2],
        core: i64,
        stride: i64,
        origin: [i64; 2],
    ) -> PyResult<Bound<'_, PyArray1<i64>>> {
        let tiles = py.detach(|| crate::tiles::schedule(shape, core, stride, origin))?;
        Ok(tiles.into_flattened().into_pyarray(py))
    }

    #[pyfunction]
    fn stitch_add(
        py: Python,
        tiles: PyReadonlyArray3<f32>,
        corners: PyReadonlyArray2<i64>,
        mut mean: PyReadwriteArray2<f32>,
        mut count: PyReadwriteArray2<u32>,
    ) -> PyResult<()> {
        let tiles = crate::stitch::Tiles {
            cells: tiles.as_slice()?,
            shape: [tiles.shape()[1], tiles.shape()[2]],
            corners: corners.as_slice()?.as_chunks().0,
        };
        let (width, mean, count) = (mean.shape()[1], mean.as_slice_mut()?, count.as_slice_mut()?);
        run(py, || crate::stitch::add(&tiles, width, mean, count))
    }

    #[pyfunction]
    fn stitch_finish(
        py: Python,
        mean: PyReadonlyArray2<f32>,
        count: PyReadonlyArray2<u32>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        let (mean, count, out) = (mean.as_slice()?, count.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::stitch::finish(mean, count, out))
    }

    #[pyclass(frozen, module = "bedres._core")]
    struct KDTree(crate::kdtree::KdTree);

    #[pymethods]
    impl KDTree {
        #[new]
        fn new(py: Python, points: PyReadonlyArray2<f64>) -> PyResult<Self> {
            let points = points.as_slice()?.as_chunks().0;
            run(py, || crate::kdtree::KdTree::new(points)).map(Self)
        }

        fn __len__(&self) -> usize {
            self.0.len()
        }

        fn query(
            &self,
            py: Python,
            targets: PyReadonlyArray2<f64>,
            mut distance: PyReadwriteArray2<f64>,
            mut index: PyReadwriteArray2<i64>,
        ) -> PyResult<()> {
            let (targets, k) = (targets.as_slice()?.as_chunks().0, distance.shape()[1]);
            let (distance, index) = (distance.as_slice_mut()?, index.as_slice_mut()?);
            run(py, || self.0.query(targets, k, distance, index))
        }
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn krige(
        py: Python,
        tree: &KDTree,
        values: PyReadonlyArray1<f64>,
        nugget: PyReadonlyArray1<f64>,
        targets: PyReadonlyArray2<f64>,
        sills: Vec<f64>,
        lengths: Vec<f64>,
        k: usize,
        ordinary: bool,
        taper: bool,
        mut estimate: PyReadwriteArray1<f64>,
        mut variance: PyReadwriteArray1<f64>,
    ) -> PyResult<()> {
        let samples = crate::krige::Samples {
            tree: &tree.0,
            values: values.as_slice()?,
            nugget: nugget.as_slice()?,
        };
        let covariance = crate::krige::Covariance::new(&sills, &lengths)?;
        let model = crate::krige::Model { covariance, k, ordinary, taper };
        let targets = targets.as_slice()?.as_chunks().0;
        let (estimate, variance) = (estimate.as_slice_mut()?, variance.as_slice_mut()?);
        run(py, || crate::krige::krige(&samples, model, targets, estimate, variance))
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn kriging_weights(
        py: Python,
        points: PyReadonlyArray2<f64>,
        targets: PyReadonlyArray2<f64>,
        frames: PyReadonlyArray3<f64>,
        neighbours: PyReadonlyArray2<i64>,
        noise: PyReadonlyArray2<f64>,
        sills: Vec<f64>,
        lengths: Vec<f64>,
        mut weights: PyReadwriteArray2<f64>,
        mut variance: PyReadwriteArray1<f64>,
    ) -> PyResult<()> {
        let systems = systems(&points, &targets, &frames, &neighbours, &noise)?;
        let covariance = crate::krige::Covariance::new(&sills, &lengths)?;
        let (weights, variance) = (weights.as_slice_mut()?, variance.as_slice_mut()?);
        run(py, || crate::weights::weights(systems, covariance, weights, variance))
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn kriging_sensitivity(
        py: Python,
        points: PyReadonlyArray2<f64>,
        targets: PyReadonlyArray2<f64>,
        frames: PyReadonlyArray3<f64>,
        neighbours: PyReadonlyArray2<i64>,
        noise: PyReadonlyArray2<f64>,
        values: PyReadonlyArray2<f64>,
        sills: [f64; 2],
        lengths: [f64; 2],
        mut out: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let systems = systems(&points, &targets, &frames, &neighbours, &noise)?;
        let structures = crate::sensitivity::Structures { sills, lengths };
        let (values, out) = (values.as_slice()?, out.as_slice_mut()?);
        run(py, || crate::sensitivity::sensitivity(systems, structures, values, out))
    }

    #[pyfunction]
    fn krige_levels(
        py: Python,
        points: PyReadonlyArray2<f64>,
        levels: Vec<(Bound<KDTree>, PyReadonlyArray1<i64>, usize)>,
        fields: Vec<Field>,
        targets: PyReadonlyArray2<f64>,
        flow: PyReadonlyArray2<f32>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        use crate::gap_kriging::{Level, Survey, krige};
        let levels = levels.iter().map(|(tree, indices, count)| {
            Ok(Level { tree: &tree.get().0, indices: indices.as_slice()?, count: *count })
        });
        let survey = Survey {
            points: points.as_slice()?.as_chunks().0,
            levels: levels.collect::<PyResult<_>>()?,
            fields: fields.iter().map(Field::borrowed).collect::<PyResult<_>>()?,
        };
        let (targets, flow) = (targets.as_slice()?.as_chunks().0, flow.as_slice()?.as_chunks().0);
        let out = out.as_slice_mut()?;
        run(py, || krige(&survey, targets, flow, out))
    }

    #[pyfunction]
    fn random_fields(
        py: Python,
        points: PyReadonlyArray2<f64>,
        frames: PyReadonlyArray3<f64>,
        levels: Vec<[f64; 3]>,
        keys: PyReadonlyArray1<u32>,
        mut out: PyReadwriteArray2<f32>,
    ) -> PyResult<()> {
        use crate::random_fields::{Level, random_fields};
        let level = |[radius, spacing, sigma]: [f64; 3]| Level { radius, spacing, sigma };
        let levels: Vec<_> = levels.into_iter().map(level).collect();
        let (points, frames) = (points.as_slice()?.as_chunks().0, frames.as_slice()?.as_chunks().0);
        let (keys, out) = (keys.as_slice()?, out.as_slice_mut()?);
        run(py, || random_fields(points, frames, &levels, keys, out))
    }

    #[pyfunction]
    #[expect(clippy::too_many_arguments)]
    fn flow_line_sums(
        py: Python,
        layers: Vec<PyReadonlyArray2<f32>>,
        shape: [usize; 2],
        weights: PyReadonlyArray2<f32>,
        corner: [usize; 2],
        starts: PyReadonlyArray2<u8>,
        mut room: PyReadwriteArray3<f32>,
        mut out: PyReadwriteArray5<f32>,
    ) -> PyResult<()> {
        use crate::flow_lines::{Lines, Starts, flow_line_sums};
        let (layers, sums) = (grids(&layers)?, weights.shape()[1]);
        let lines = Lines { layers: &layers, shape, weights: weights.as_slice()?, sums };
        let starts = Starts { corner, cols: starts.shape()[1], chosen: starts.as_slice()? };
        let (room, out) = (room.as_slice_mut()?, out.as_slice_mut()?);
        run(py, || flow_line_sums(&lines, starts, room, out))
    }
}
