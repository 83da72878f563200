import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pykrige.ok import OrdinaryKriging

from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import krige
from kernels import references
from kernels.strategies import generators, layouts, points, quick

sills, lengths = st.floats(0.1, 100), st.floats(0.05, 50)
models = st.fixed_dictionaries(
    {
        "sill": st.tuples(sills, sills | st.just(0)).flatmap(st.permutations) | sills,
        "length": st.tuples(lengths, lengths) | lengths,
        "k": st.just(32) | st.integers(1, 45),
        "ordinary": st.booleans(),
        "taper": st.booleans(),
    }
)


@quick
@given(points(120), points(20), models, st.sampled_from([0, 0.3, "each"]), generators, layouts)
def test_equals_the_reference(cloud, targets, model, nugget, rng, layout):
    values = rng.normal(size=len(cloud))
    # Coincident points without noise leave a condition number of 1e10.
    tolerance = 1e-4 if nugget == 0 else 1e-8
    nugget = layout(rng.uniform(0.01, 2, len(cloud))) if nugget == "each" else nugget
    got = krige(KDTree(cloud), layout(values), layout(targets), nugget=nugget, **model)
    expected = references.krige(cloud, values, targets, nugget=nugget, **model)
    assert_allclose(got, expected, atol=tolerance, rtol=1e-8, strict=True)


@quick
@given(points(300), points(60), models, generators)
def test_a_target_does_not_depend_on_the_others(cloud, targets, model, rng):
    tree, values = KDTree(cloud), rng.normal(size=len(cloud))
    some = rng.permutation(len(targets))[::2]
    together = np.array(krige(tree, values, targets, nugget=0, **model))
    assert_array_equal(krige(tree, values, targets[some], nugget=0, **model), together[:, some])


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    cloud = rng.uniform(0, 10, (200, 2))
    return cloud, np.sin(cloud).sum(axis=1) + rng.normal(0, 0.3, 200)


@pytest.mark.parametrize("nugget", [0.0, 0.4])
def test_equals_pykrige(survey, nugget):
    cloud, values = survey
    targets = np.random.default_rng(1).uniform(-1, 11, (50, 2))
    # PyKrige's range is three lengths, and its variance includes the noise.
    variogram = {"psill": 2.0, "range": 9.0, "nugget": nugget}
    peer = OrdinaryKriging(*cloud.T, values, "exponential", variogram)
    expected = peer.execute("points", *targets.T, backend="loop", n_closest_points=16)
    estimate, variance = krige(
        KDTree(cloud), values, targets, sill=2, length=3, nugget=nugget, k=16, ordinary=True
    )
    assert_allclose([estimate, variance + nugget], expected, atol=1e-7)


@pytest.mark.parametrize("ordinary", [False, True])
def test_the_taper_removes_jumps_and_changes_little_else(survey, ordinary):
    cloud, values = survey
    model = {"sill": 1, "length": 3, "nugget": 0.1, "k": 12, "ordinary": ordinary}

    def transect(steps, taper):
        targets = np.linspace((1, 2), (9, 7), steps)
        return np.array(krige(KDTree(cloud), values, targets, taper=taper, **model))

    def shrinkage_of_steps(taper):
        coarse, fine = (abs(np.diff(transect(n, taper))).max(axis=1) for n in (4000, 40_000))
        return coarse / fine

    assert (shrinkage_of_steps(taper=True) > 9).all()
    assert shrinkage_of_steps(taper=False)[0] < 2
    assert np.std(transect(4000, True)[0] - transect(4000, False)[0]) < 0.05 * values.std()


def test_the_taper_keeps_a_distant_line():
    line = np.linspace((0, -5), (0, 5), 1001)
    estimate, _ = krige(
        KDTree(line), np.ones(1001), [[20, 0]], sill=1, length=40, nugget=0.01, taper=True
    )
    assert estimate == pytest.approx(np.exp(-0.5), rel=0.01)


@pytest.mark.parametrize("taper", [False, True])
def test_coincident_points_without_noise_are_averaged(taper):
    tree = KDTree(np.ones((100, 2)))
    got = krige(tree, np.arange(100), [[1, 1]], sill=1, length=1, nugget=0, taper=taper)
    assert_allclose(got, [[15.5], [0]], atol=1e-3)


def test_a_field_without_variance_is_zero():
    got = krige(KDTree([[0, 0]]), [5], [[0, 0]], sill=(0, 0), length=(1, 2), nugget=0)
    assert_array_equal(got, [[0], [0]])


def test_a_point_of_infinite_noise_is_ignored():
    tree = KDTree([[0, 0], [1, 0]])
    got = krige(tree, [5, 900], [[1, 0]], sill=1, length=1, nugget=[0, np.inf])
    assert_allclose(got, [[5 / np.e], [1 - np.exp(-2)]])
