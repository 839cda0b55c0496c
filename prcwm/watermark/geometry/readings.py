"""The reader's answers for a view. Views that show the same pixels share the work."""

import numpy as np

from prcwm.models.reader.features import Floats
from prcwm.models.reader.reading import Reader
from prcwm.prc.observation import leanings_of_soft
from prcwm.watermark.geometry.view import View


def rough_leanings(reader: Reader, view: View) -> Floats:
    """(C, h, w): in proportion to each sign's log-odds, by the screen if the reader has one."""
    values = read_view(reader, view, rough=True)
    return values if reader.has_screen else leanings_of_soft(values)


def read_view(reader: Reader, view: View, rough: bool = False) -> Floats:
    """(C, h, w): each E[sign], and 0 where the image shows nothing.

    A `rough` reading is the screen's, if the reader has one, at a small part of the cost. Its
    values are the artanh of E[sign].
    """
    cell, raster, is_mirrored = reader.layout.cell, view.raster, view.pose.mirrored
    left, top, right, bottom = window = view.window(cell)
    soft = np.zeros(reader.layout.latent_shape(view.pose.canvas), np.float32)
    if left >= right or top >= bottom:
        return soft
    matrix, size = view.sampling(cell, reader.pixels_per_cell, window)
    rough = rough and reader.has_screen
    if rough and is_mirrored:  # the screen answers for both from the unmirrored pixels
        matrix = matrix @ np.array([[-1, 0, size[0]], [0, 1, 0], [0, 0, 1]])
    # Adding zero makes −0 the same as 0.
    key = reader.fingerprint, rough, size, (matrix.round(6) + 0.0).tobytes()
    if key not in raster.readings:
        features = reader.features(raster.warp(matrix, size, sharp=not rough))
        raster.readings[key] = (reader.rough_signs if rough else reader.soft_signs)(features)
    answer = raster.readings[key]
    soft[:, top:bottom, left:right] = (answer[is_mirrored] if rough else answer)[0]
    return soft * view.coverage(cell) if view.pose.angle else soft
