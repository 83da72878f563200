"""What all kernels share: their errors and their threads."""

import doctest
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bedres import geometry
from bedres.geometry import distance_to, erode, splat
from bedres.geostats.kriging import ordinary_system
from bedres.kernels.filters import blur, flow_line_sums, slope_along, smooth
from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import Level, krige, krige_levels
from bedres.kernels.tables import excess, perceptrons
from bedres.kernels.tiles import Stitcher, schedule_tiles
from bedres.runtime import threads

ONE = [[0.0, 0.0]]
HUGE = 2**28, 2**28


def krige_one(**changes):
    usual = {"tree": KDTree(ONE), "values": [1], "targets": ONE}
    return krige(**usual | {"sill": 1, "length": 1, "nugget": 0} | changes)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("mask", lambda: distance_to([True])),
        ("mask", lambda: distance_to(None)),
        ("mask", lambda: distance_to([[1], [1, 0]])),
        ("mask", lambda: distance_to([["ice"]])),
        ("mask", lambda: distance_to(np.broadcast_to(True, HUGE))),
        ("cells", lambda: erode(ONE, -1)),
        ("cells", lambda: erode(ONE, np.nan)),
        ("cells", lambda: erode(ONE, "3")),
        ("equally long", lambda: splat([0], [0, 1], [0], (2, 2))),
        ("values", lambda: splat([0], [0], [1j], (2, 2))),
        ("shape", lambda: splat([], [], [], (-1, 2))),
        ("shape", lambda: splat([], [], [], 4)),
        ("memory", lambda: splat([], [], [], HUGE)),
        ("memory", lambda: splat([], [], [], (2**62, 2**62))),
        ("k must", lambda: splat([], [], [], (2, 2), k=0)),
        ("k must", lambda: splat([], [], [], (2, 2), k=1.5)),
        ("k must", lambda: splat([], [], [], (2, 2), k=2**70)),
        ("k must", lambda: splat([], [], [], (300, 300), k=80_000)),
        ("radius", lambda: splat([], [], [], (2, 2), radius=0)),
        ("radius", lambda: splat([], [], [], (2, 2), radius=np.nan)),
        ("fields", lambda: blur([1], 1, 1)),
        ("sigma", lambda: blur(ONE, 0, 1)),
        ("radius", lambda: blur(ONE, 1, -1)),
        ("radius", lambda: blur(ONE, 1, 2**60)),
        ("stride", lambda: schedule_tiles((9, 9), 2, 3)),
        ("stride", lambda: schedule_tiles((9, 9), 2, 0)),
        ("core", lambda: schedule_tiles((9, 9), 2**63 - 1, 1)),
        ("origin", lambda: schedule_tiles((9, 9), 2, 2, (0.5, 0))),
        ("memory", lambda: schedule_tiles(HUGE, 1, 1)),
        ("memory", lambda: Stitcher(HUGE)),
        ("tiles", lambda: Stitcher((2, 2)).add(ONE, [[0, 0]])),
        ("corners", lambda: Stitcher((2, 2)).add([ONE], [[0.5, 0]])),
        ("corners", lambda: Stitcher((2, 2)).add([ONE], [])),
        ("points", lambda: KDTree([[0, 0, 0]])),
        ("points", lambda: KDTree([[0, np.nan]])),
        ("points", lambda: KDTree([[0, 1e200]])),
        ("targets", lambda: KDTree(ONE).query([[np.nan, 0]], 1)),
        ("k must", lambda: KDTree(ONE).query(ONE, 0)),
        ("memory", lambda: KDTree(ONE).query(ONE, 2**56)),
        ("tree", lambda: krige_one(tree=ONE)),
        ("values", lambda: krige_one(values=[1, 2])),
        ("values", lambda: krige_one(values=[np.nan])),
        ("targets", lambda: krige_one(targets=[[np.inf, 0]])),
        ("sill", lambda: krige_one(sill=(2, -1))),
        ("sill", lambda: krige_one(sill=(1, 1, 1))),
        ("sill", lambda: krige_one(sill=0, ordinary=True)),
        ("length", lambda: krige_one(length=np.nan)),
        ("nugget", lambda: krige_one(nugget=-1)),
        ("nugget", lambda: krige_one(nugget=np.nan)),
        ("nugget", lambda: krige_one(nugget=[1, 1])),
        ("k must", lambda: krige_one(tree=KDTree(ONE * 2000), values=[1] * 2000, k=2000)),
    ],
)
def test_a_bad_argument_is_named_in_a_value_error(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()


def bits_of_every_kernel():
    rng = np.random.default_rng(0)
    field, values = rng.normal(size=(300, 300)), rng.normal(size=20_000)
    cloud, targets = rng.uniform(-5, 305, (20_000, 2)).round(), rng.uniform(0, 300, (5000, 2))
    tree, stitcher = KDTree(cloud), Stitcher(field.shape)
    stitcher.add(field.reshape(-1, 30, 30), rng.integers(0, 100, (100, 2)))
    table = np.float32(field.reshape(5, -1))
    weights = (rng.normal(size=(2, *size)) for size in ((5, 7), (7,), (7, 2), (5, 2)))
    level, plain = Level(tree, np.arange(len(cloud))), ordinary_system([values])
    results = [
        smooth(field, 4),
        slope_along(field, (field, field.T)),
        flow_line_sums((field, field.T), [field], np.ones((3, 1)), (0, 0), field > 0),
        excess(table, -np.ones(5), np.ones(5)),
        perceptrons(table, *weights),
        krige_levels(cloud, [level], [8], [plain], cloud + 0.3, cloud * 0),
        distance_to(field > 3),
        erode(field < 3, 7),
        blur(field, 4, 12),
        stitcher.mean(),
        *splat(*cloud.T, values, field.shape),
        *tree.query(targets, 8),
        *krige(tree, values, targets, sill=1, length=9, nugget=0.1, taper=True),
    ]
    return [result.tobytes() for result in results]


@pytest.mark.parametrize("count", [2, 3, 7])
def test_any_number_of_threads_gives_the_same_bits(count, monkeypatch):
    monkeypatch.setattr(threads, "granted", lambda: 1)
    serial = bits_of_every_kernel()
    monkeypatch.setattr(threads, "granted", lambda: count)
    assert bits_of_every_kernel() == serial


def test_python_threads_may_call_at_once():
    with ThreadPoolExecutor(3) as pool:
        calls = [pool.submit(bits_of_every_kernel) for _ in range(3)]
    assert [call.result() for call in calls] == [bits_of_every_kernel()] * 3


def python(*arguments, cwd=None):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


FORK = """
import os, signal
from bedres.geometry import distance_to
distance_to([[1, 0]])
if os.fork() == 0:
    signal.alarm(60)
    print(distance_to([[1, 0, 0]]).sum())
else:
    os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kernels_work_in_a_forked_child():
    assert python("-c", FORK) == "3.0\n"


def test_the_examples_run():
    failed, attempted = doctest.testmod(geometry)
    assert attempted > 0
    assert failed == 0
