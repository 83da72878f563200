"""The method of Tama, Wang, Janeja and Cham (2026), "Learning Subglacial Bed Topography from Sparse
Radar with Physics-Guided Residuals".

A network reads the surface fields, and corrects the thickness of a prior bed such as BedMachine:

    h = (surface - prior) + mu + sigma r

r is the network's output. mu and sigma are the median and 1.4826 MAD of the radar's thickness less
the prior's, in metres. Read the files in this order:

    settings.toml       the paper's constants, which settings.py checks
    features.py         what the network reads
    training_data.py    the training picks, and the statistics that normalise inputs and output
    networks/           DeepLabV3+, and the networks that the paper compares it with
    radar.py            the picks as layers: a target thickness, and a confidence
    tiles.py            the tiles that a training step draws
    terms.py, losses.py the six terms of the loss
    objective.py        their weights over the run
    training.py         training, and which weights are kept
    stitching.py        a map without seams, from overlapping tiles
    mapping.py          the bed and its error

docs/paper-method.md lists where this departs from the paper.
"""
