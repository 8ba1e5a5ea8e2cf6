"""The six ways to say which peaks count as sources."""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.peak_statistics import PeakStatistics
from ..filters.theory import check_probability

DEFAULT_SNR = 5.0
THRESHOLD_ARGUMENTS = (
    "threshold",
    "percentile",
    "clipped_sigma",
    "false_alarm_prob",
    "fdr",
    "min_flux",
)
#: Those that cut on flux, and not on S/N.
FLUX_THRESHOLDS = frozenset({"percentile", "clipped_sigma", "min_flux"})


@dataclass(frozen=True)
class Threshold:
    """A threshold: the name of the finder's argument that set it, and its value."""

    kind: str
    value: float

    @classmethod
    def choose(cls, **options: Any) -> Self:
        """Return the one threshold that is given, or the default."""
        given = {kind: value for kind, value in options.items() if value is not None}
        if len(given) > 1:
            raise InputError(f"give one threshold, not {' and '.join(given)} at once")
        kind, raw = given.popitem() if given else ("threshold", DEFAULT_SNR)
        if kind == "min_flux" and isinstance(raw, u.Quantity) and raw.unit.is_equivalent(u.Jy):
            raw = raw.to_value(u.Jy)
        try:
            value = float(raw)
        except (TypeError, ValueError):
            remedy = "or a flux density" if kind == "min_flux" else "and min_flux= takes a flux"
            raise InputError(f"{kind} must be one plain number, {remedy}; got {raw!r}") from None
        if kind in ("false_alarm_prob", "fdr"):
            check_probability(value, kind)
        elif kind == "percentile" and not 50 <= value < 100:
            raise InputError(f"percentile must lie between 50 and 100, such as 98; got {value:g}")
        elif not 0 < value < np.inf:
            raise InputError(f"{kind} must be positive and finite, got {value:g}")
        return cls(kind, value)

    @property
    def on_flux(self) -> bool:
        """Whether this cuts on flux, as the paper's two thresholds do, and not on S/N."""
        return self.kind in FLUX_THRESHOLDS

    def flux_level(self, filtered: NDArray) -> float:
        """Return the level of one of the paper's thresholds among the filtered map's values."""
        from astropy.stats import sigma_clip

        if self.kind == "percentile":
            return float(np.percentile(filtered, self.value))
        # The paper clips the sources' tail at about five standard deviations.
        return self.value * float(np.std(sigma_clip(filtered, 5, maxiters=20, masked=False)))

    def snr_level(self, statistics: PeakStatistics) -> float:
        """Return the S/N below which no peak can pass."""
        return self.value if self.kind == "threshold" else statistics.threshold(self.value)
