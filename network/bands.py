"""The widths of the softened thresholds, which follow the paths as training moves them."""

import numpy as np

from stochepi.network.softening import band_slope, band_width
from stochepi.network.stand_in import StandIn
from stochepi.numerics.arrays import Array


class Bands:
    """Sets the `widths` that some paths use, in place, and keeps track of how steep that leaves each risk."""

    def __init__(self, stand_in: StandIn, widths: Array) -> None:
        self._bands, self._widths, self.slopes = stand_in.bands, widths, np.zeros(len(widths))
        read = [[band in own for band in stand_in.bands] for own in stand_in.bands_read]
        self._is_read = np.array(read, bool).reshape(len(read), len(widths))

    def follow(self, gaps: Array, softness: float, speed: float) -> Array:
        """Moves this share of the way to the widths that `gaps` over (band, 3, path) ask for.

        Returns the factor by which each constraint's slope in its gaps has fallen.
        """
        falls = np.ones(len(self._bands))
        for k, (band, sums) in enumerate(zip(self._bands, gaps, strict=True)):
            if (width := band_width(band, sums, softness)) is None:
                continue
            self._widths[k] = self._widths[k] * (1 - speed) + width * speed
            before = self.slopes[k]
            self.slopes[k] = before * (1 - speed) + band_slope(sums, self._widths[k]) * speed
            if before and self.slopes[k]:
                falls[k] = before / self.slopes[k]
        return np.asarray(np.exp(self._is_read @ np.log(falls) / np.maximum(self._is_read.sum(axis=1), 1)))
