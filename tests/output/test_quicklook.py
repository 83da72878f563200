import numpy as np

from bedres.grids.overview import Overview
from bedres.output.quicklook import draw_quicklook
from bedres.region.file import RegionFile


def test_picks_have_the_colours_of_the_thickness_and_the_error_is_scaled_to_the_ice(small_region):
    with RegionFile(small_region) as region:
        prior, cover, picks = region.read("prior"), region.read("cover"), region.picks()
        ice = region.read("mask") > 0
        layers = {"bed": prior, "mask": cover, "correction": 0 * prior, "thickness": 0 * prior}
        overview = Overview(region.grid)
        overview.add(region.grid.window, layers | {"errbed": np.where(ice, 20, 900)})
        figure = draw_quicklook(overview, region.datum, picks, honoured=True)
    (axes,) = [one for one in figure.axes if one.get_title().startswith("Error")]
    assert not ice.all()
    assert (axes.images[0].get_array().mask == ~ice).all()
    assert axes.images[0].get_clim()[1] < 25
    (axes,) = [one for one in figure.axes if one.get_title() == "Thickness"]
    (dots,) = axes.collections
    np.testing.assert_allclose(dots.get_offsets().T * 1000, [picks.x, picks.y])
    np.testing.assert_allclose(dots.get_facecolors(), axes.images[0].to_rgba(picks.thickness))
    assert len(np.unique(dots.get_facecolors(), axis=0)) > 20
