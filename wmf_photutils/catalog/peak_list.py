"""`PeakList`: what deboosting, reliability and counts read from a source table."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..detection.flags import SourceFlags
from ..detection.thresholds import FLUX_THRESHOLDS
from ..errors import InputError
from ..tables.columns import numbers, texts

_GALACTIC = SourceFlags.GALACTIC_PLANE | SourceFlags.FOREGROUND
_FEWEST_TO_SHOW_A_CUT, _CUT_CHANCE = 5, 1e-3
#: The kind of all the rows of a list whose filter tells no kinds apart.
ALL = "all"


@dataclass(frozen=True)
class PeakList:
    """The rows of a finder's table as arrays, and its ``meta``.

    Attributes
    ----------
    snr, flux
        As in the table.
    noise
        The part of the flux's error that could have made the peak.
    relative_error
        The rest of the error, as a fraction of the flux: the spectrum and the beam.
    kind
        The kind of template that found the row, or `ALL`.
    galactic
        Whether the row is flagged as in the Galactic plane or in bright foregrounds.
    fit_prob
        As in the table, or NaN.
    last_id
        The rank of the table's last row in its search's list.
    """

    snr: NDArray
    flux: NDArray
    noise: NDArray
    relative_error: NDArray
    kind: NDArray
    galactic: NDArray
    fit_prob: NDArray
    last_id: int
    unit: u.UnitBase
    meta: dict[str, Any]

    @classmethod
    def of(cls, table: Any) -> Self:
        """Read a table. A row without a positive flux, error and S/N has NaN for its noise."""
        if not isinstance(table, Table):
            raise InputError(
                f"give a source table, such as a Detection's .sources, not {type(table).__name__}"
            )
        if lacking := [name for name in ("snr", "flux", "flux_err") if name not in table.colnames]:
            raise InputError(f"the table has no {' or '.join(lacking)}; give a finder's table")
        _refuse_repeats(table)
        unit = table["flux"].unit or u.one
        snr, flux = numbers(table, "snr"), numbers(table, "flux")
        error = numbers(table, "flux_err", unit)
        usable = np.where((snr > 0) & (flux > 0) & (error > 0), 1, np.nan)
        noise = np.minimum(flux * usable / snr, error)
        relative_error = np.sqrt(error**2 - noise**2) / flux
        bank = table.meta.get("bank", [])
        by_kind = "kind" in table.colnames and any(one["kind"] for one in bank)
        kind = np.array(texts(table, "kind") if by_kind else [ALL] * len(table), str)
        flags = numbers(table, "flags") if "flags" in table.colnames else np.zeros(len(snr))
        galactic = np.nan_to_num(flags).astype(int) & _GALACTIC.value > 0
        fit_prob = numbers(table, "fit_prob") if "fit_prob" in table.colnames else np.nan * snr
        return cls(
            snr,
            flux,
            noise,
            relative_error,
            kind,
            galactic,
            fit_prob,
            _last_id(table),
            unit,
            table.meta,
        )

    def __getitem__(self, rows: NDArray) -> Self:
        arrays = {name: one[rows] for name, one in vars(self).items() if type(one) is np.ndarray}
        return replace(self, **arrays)

    @property
    def settings(self) -> dict[str, Any]:
        """The finder's settings."""
        return self.meta.get("settings") or {}

    @property
    def forced(self) -> bool:
        """Whether the positions were given, so that the rows are no peaks."""
        return self.settings.get("xycoords") is not None

    @property
    def on_flux(self) -> bool:
        """Whether the list is cut in flux, and not in S/N."""
        return bool(FLUX_THRESHOLDS & set(self.settings))

    @property
    def area(self) -> float | None:
        """The searched solid angle in sr, if the table knows it."""
        area = self.meta.get("area_deg2")
        return (area * u.deg**2).to_value(u.sr) if area else None

    @property
    def resolution_element(self) -> float:
        """The searched solid angle per noise peak, in sr; 0 if unknown."""
        peaks = self.meta.get("noise_peaks")
        return self.area / peaks if self.area and peaks else 0.0

    @property
    def threshold(self) -> float | None:
        """The search's threshold as an S/N, if the table knows it."""
        return self.meta.get("snr_threshold", self.settings.get("threshold"))

    @property
    def is_cut(self) -> bool:
        """Whether the list has lost its faint end, to ``n_brightest`` or to a later cut in S/N.

        A table that does not record its search's number of rows is judged by its faintest one.
        With N(>S) ∝ 1/S, all of n rows lie above x times the threshold by a chance of x⁻ⁿ.
        """
        if len(self.snr) == self.settings.get("n_brightest"):
            return True
        if "n_rows" in self.meta:
            return bool(self.last_id < self.meta["n_rows"])
        if not self.threshold or len(self.snr) < _FEWEST_TO_SHOW_A_CUT:
            return False
        return len(self.snr) * np.log(np.nanmin(self.snr) / self.threshold) > -np.log(_CUT_CHANCE)


def _refuse_repeats(table: Table) -> None:
    """Refuse a blind search's row that stands twice, since it would be counted twice."""
    positions = [
        name for name in ("ra", "dec", "x_centroid", "y_centroid") if name in table.colnames
    ]
    if not positions or (table.meta.get("settings") or {}).get("xycoords") is not None:
        return
    rows = np.column_stack([numbers(table, name) for name in (*positions, "snr", "flux")])
    first = np.unique(rows, axis=0, return_index=True)[1]
    if len(repeated := np.setdiff1d(np.arange(len(table)), first)):
        raise InputError(f"data row {repeated[0] + 1} repeats an earlier one; remove it")


def _last_id(table: Table) -> int:
    ids = numbers(table, "id") if "id" in table.colnames else np.zeros(0)
    return int(np.fmax.reduce(ids, initial=len(table)))


def warn_of_missing_rows(table: Table, consequence: str) -> None:
    """Warn if rows were taken out from among the others, as their ``id`` shows."""
    if (last := _last_id(table)) > len(table):
        warnings.warn(
            f"the table has {len(table)} of at least {last} rows of its search, so {consequence}",
            AstropyUserWarning,
            stacklevel=3,
        )
