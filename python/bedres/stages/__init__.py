"""The default method, as it maps: regression kriging (Hengl, Heuvelink and Rossiter 2007).

A trend says what the surface and the flow tell of the thickness, and kriging makes it honour the
picks. A map goes through these stages, which `chain.py` runs in order:

    working_grid.py         merges cells that are much finer than the ice is thick
    trend/                  the first guess, the features, the MLPs and the CNN
    conditioning/           kriging, its error, and the weighing of the prior
    least_thickness.py      keeps to data that give only a least thickness
    mapping/continuity.py   mass conservation, which the paper's method shares
    refinement.py           back to the user's grid
    edges.py                what refinement limits: cliffs at an outline, and flotation
    members.py              random errors about the map, for `simulate`

They read what a model has learned from `learned.py`. `fitting/` finds that, and nothing here
imports it.

Some words have one meaning throughout:

    length           the method's unit of length, in metres. Distances are multiples of it
    cells_a_length   the same unit, counted in cells of the grid at hand
    root             a thickness on the square-root scale of `trend/transform.py`
    amplitude        the local size, on that scale, of what a trend leaves at the picks
    sigma            a one-sigma error
    trend model      one MLP with its covariance. The `surface` model never sees the prior, and the
                     `prior` model starts from it
    sounding         as much radar as lies along one length of track
"""
