import numpy as np

from bedres.grids.overview import Overview
from bedres.output.quicklook import draw_quicklook
from bedres.region.file import RegionFile


def test_the_error_panel_shows_the_picks_and_is_scaled_to_the_ice_alone(small_region):
    with RegionFile(small_region) as region:
        prior, cover, picks = region.read("prior"), region.read("cover"), region.picks()
        ice = region.read("mask") > 0
        layers = {"bed": prior, "mask": cover, "correction": 0 * prior, "thickness": 0 * prior}
        overview = Overview(region.grid)
        overview.add(region.grid.window, layers | {"errbed": np.where(ice, 20, 900)})
        figure = draw_quicklook(overview, region, picks, honoured=True)
    (axes,) = [one for one in figure.axes if one.get_title().startswith("Error")]
    assert not ice.all()
    assert (axes.images[0].get_array().mask == ~ice).all()
    assert axes.images[0].get_clim()[1] < 25
    np.testing.assert_allclose(axes.lines[0].get_xydata().T * 1000, [picks.x, picks.y])
