"""`ErrorBudget`: the named terms of a flux's error, which add in quadrature."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .sources import Rows


@dataclass
class ErrorBudget(Rows):
    """Standard errors in units of flux, one for each source.

    The first five could have made the peak, and set its S/N. The others only scale it.

    Attributes
    ----------
    noise
        The local noise of the filtered map.
    gap
        What the information lost in edges and holes adds.
    blend
        What fitting the neighbours adds.
    misfit
        What bright neighbours may have left behind.
    background
        For a peak broader than the beam, the stronger background that it shows.
    sampling
        Aliasing, and the part of the source that lies in a gap.
    spectrum
        The uncertainty of the source's spectrum, or its template.

    Notes
    -----
    The uncertainty of the response is shared by all the sources of a survey, and is added last.
    """

    noise: NDArray
    gap: NDArray
    blend: NDArray
    misfit: NDArray
    background: NDArray
    sampling: NDArray
    spectrum: NDArray

    @property
    def of_a_point(self) -> NDArray:
        """The error without the term that a peak broader than the beam adds."""
        return np.sqrt(self.noise**2 + self.gap**2 + self.blend**2 + self.misfit**2)

    @property
    def statistical(self) -> NDArray:
        """The error that sets the S/N."""
        return np.hypot(self.of_a_point, self.background)

    @property
    def total(self) -> NDArray:
        """The error of the flux."""
        return np.sqrt(sum(term**2 for term in vars(self).values()))
