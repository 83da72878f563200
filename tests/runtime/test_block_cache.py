"""Blocks that another node writes, on a file system that is slow to show them."""

from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from bedres import BedresError
from bedres.grids.grid import Window
from bedres.runtime import block_cache
from bedres.runtime.block_cache import BlockCache

WHOLE = Window(0, 0, 2, 4)


class Layers(NamedTuple):
    left: np.ndarray


def compute(block):
    return Layers(np.full(block.shape, block.left))


def leader(other_rank):
    return SimpleNamespace(rank=0, size=2, leads=True, share=lambda value: value, wait=other_rank)


@pytest.fixture
def cache(tmp_path):
    return BlockCache(tmp_path, "test", Layers, list(WHOLE.blocks(2)))


def write_second_block(cache):
    np.save(cache.folder / "test-0-2.npy", np.float32(compute(cache.blocks[1])))


def test_no_block_is_asked_for_by_name_before_it_is_there(cache, monkeypatch):
    """NFS would remember the answer."""
    not_found, stat = [], Path.stat

    def remembering(path, **options):
        try:
            return stat(path, **options)
        except FileNotFoundError:
            not_found.append(path.name)
            raise

    monkeypatch.setattr(Path, "stat", remembering)
    cache.fill(compute, leader(lambda: write_second_block(cache)), "")
    assert not not_found


def test_a_block_that_shows_late_is_waited_for(cache, monkeypatch):
    monkeypatch.setattr(block_cache, "sleep", lambda _: write_second_block(cache))
    cache.fill(compute, leader(lambda: None), "")
    assert cache.read(WHOLE).left.tolist() == [[0, 0, 2, 2]] * 2


def test_a_folder_that_the_nodes_do_not_share_is_named(cache, monkeypatch):
    monkeypatch.setattr(block_cache, "_LAG", 0.0)
    with pytest.raises(BedresError, match=r"test-0-2\.npy.*all nodes share"):
        cache.fill(compute, leader(lambda: None), "")
