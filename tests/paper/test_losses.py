import numpy as np
import pytest
import torch

from bedres.grids import physics
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.paper import losses
from bedres.paper.losses import Flow

LENGTH = 20_000.0


def exact_solution(cells):
    """A thickness, a velocity and the dh/dt - SMB that balances them, differentiated by hand."""
    spacing, k = LENGTH / cells, 2 * np.pi / LENGTH
    centres = (torch.arange(cells, dtype=torch.float64) + 0.5) * spacing
    y, x = torch.meshgrid(centres.flip(0), centres, indexing="ij")
    h = 800 + 200 * torch.sin(k * x) + 100 * torch.cos(k * y)
    vx, vy = 300 + 0.01 * x, 100 * torch.sin(k * y)
    divergence = 200 * k * torch.cos(k * x) * vx + 0.01 * h
    divergence += -100 * k * torch.sin(k * y) * vy + 100 * k * torch.cos(k * y) * h
    return h, Flow(vx, vy, -divergence, torch.ones_like(h)), spacing


@pytest.mark.parametrize("pooling", [1, 2, 4])
def test_mass_residual_converges_at_second_order(pooling):
    errors = []
    for cells in (128, 256, 512):
        h, flow, spacing = exact_solution(cells)
        residual, valid = losses.mass_residual(h, flow, spacing, pooling, (5, 1.0))
        errors.append(float(residual[valid > 0].square().mean().sqrt()))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 0.02


def rough_tile():
    h, flow, spacing = exact_solution(32)
    random = torch.Generator().manual_seed(0)
    h = h + 50 * torch.randn(h.shape, generator=random)
    valid = (torch.rand(h.shape, generator=random) > 0.02).double()
    return torch.stack([flow.vx, flow.vy, flow.source, valid, h]), spacing


@pytest.mark.parametrize("which", TRANSFORMS)
@pytest.mark.parametrize("pooling", [1, 2])
def test_mass_residual_is_the_same_under_every_transform(which, pooling):
    tile, spacing = rough_tile()

    def residual(layers):
        return losses.mass_residual(layers[4], Flow(*layers[:4]), spacing, pooling, (11, 3.5))[0]

    turned = restore(residual(transform(tile, which, vectors=[0])), which)
    torch.testing.assert_close(turned, residual(tile))
    if which:
        as_scalars = restore(residual(transform(tile, which)), which)
        assert not torch.allclose(as_scalars, turned, atol=0.1)


def test_the_reported_residual_is_the_loss_s():
    tile, spacing = rough_tile()
    vx, vy, source, mask, h = tile.float().numpy()
    fields = {"vx": vx, "vy": vy, "dhdt": source + 1, "smb": np.ones_like(h), "mask": mask}
    residual, valid = losses.mass_residual(tile[4], Flow(*tile[:4]), spacing, 1, (15, 5.0))
    expected = np.where(valid > 0, residual, np.nan)
    np.testing.assert_allclose(physics.mass_residual(h, fields, spacing), expected, atol=1e-3)


def test_values_in_holes_do_not_reach_the_mass_residual():
    tile, spacing = rough_tile()
    wild = torch.where(tile[3] > 0, tile[4], 1e6)
    flow = Flow(*tile[:4])
    before, after = (losses.mass_residual(h, flow, spacing, 2, (11, 3.5)) for h in (tile[4], wild))
    torch.testing.assert_close(before, after)


def test_terms_match_hand_computed_values():
    t, ones = torch.tensor, torch.ones(2)
    assert (
        losses.radar(t([0.5, 3, 99]), t([1, 1, 0]), t([1, 0.5, 1]), 1).value == (0.125 + 1.25) / 1.5
    )
    assert losses.mass(t([2.0, 10]), ones, t([0, 0.5]), 5).value == (2 + 0.5 * 37.5) / 2
    assert losses.nonnegative(t([-3.0, 4]), ones).value == 4.5
    assert losses.prior(t([4.0, 9]), t([0, 1]), ones / 2, ones / 2, ones, 10).value == 0.5

    y, x = torch.meshgrid(torch.arange(5.0).flip(0), torch.arange(5.0), indexing="ij")
    inner = losses.interior(torch.ones(5, 5))
    assert losses.laplacian(x**2 + 2 * y**2, inner).value == 6
    northward = losses.flow_tv(2 * x + 10 * y, t(0.0), t(1.0), inner, across=0.9, along=0.35)
    assert northward.value == pytest.approx(0.9 * 2 + 0.35 * 10)


def test_a_term_with_no_cells_is_zero():
    assert losses.radar(torch.ones(3), torch.zeros(3), torch.ones(3), 1).value == 0
