"""The unit, print format, UCD and description of every column in the tables that we make."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked


class Definition(NamedTuple):
    """A column. Its `unit` is None if it has none, or if that depends on the maps."""

    unit: u.UnitBase | None
    format: str | None
    ucd: str
    description: str


Definitions = Mapping[str, Definition]

#: The ``origin`` of the flux densities that were measured in the user's maps.
OWN_ORIGIN = "maps"

_FLUX = "phot.flux.density"
_FLUX_ERR = f"stat.error;{_FLUX}"
_LINEAR = "phys.polarization.linear"
_STOKES = "phys.polarization.stokes"
_CHANCE = "stat.probability"
_SIZE = "phys.angSize"
_DNDS = 1 / (u.Jy * u.sr)
_EUCLIDEAN = u.Jy**1.5 / u.sr


def _defined(*rows: tuple[str, Any, str | None, str, str]) -> dict[str, Definition]:
    return {row[0]: Definition(*row[1:]) for row in rows}


#: What a finder measures, in the order of its table.
DETECTION_COLUMNS = _defined(
    ("id", None, "d", "meta.record", "Row number, from 1"),
    ("x_centroid", None, ".3f", "pos.cartesian.x;instr.det",
        "Pixel x; the first pixel's centre is 0"),
    ("y_centroid", None, ".3f", "pos.cartesian.y;instr.det",
        "Pixel y; the first pixel's centre is 0"),
    ("name", None, None, "meta.id;meta.main", "Name from the ICRS position"),
    ("ra", u.deg, ".5f", "pos.eq.ra;meta.main", "Right ascension, ICRS"),
    ("dec", u.deg, ".5f", "pos.eq.dec;meta.main", "Declination, ICRS"),
    ("glon", u.deg, ".5f", "pos.galactic.lon", "Galactic longitude"),
    ("glat", u.deg, ".5f", "pos.galactic.lat", "Galactic latitude"),
    ("position_err", u.arcmin, ".3g", "stat.error;pos",
        "Standard error of the position along one axis"),
    ("snr", None, ".2f", "stat.snr", "Signal-to-noise ratio of the detection"),
    ("flux", None, ".4g", _FLUX, "Flux at the reference frequency"),
    ("flux_err", None, ".3g", _FLUX_ERR, "Standard error of flux"),
    ("spectral_index", None, ".2f", "spect.index",
        "Index of the filter's power law in flux density"),
    ("false_alarm_prob", None, ".2e", _CHANCE, "Chance that a noise peak is this high"),
    ("fit_prob", None, ".2g", _CHANCE,
        "Chance that a real source fits the bands and pixels as badly"),
    ("flags", None, "d", "meta.code.qual", "Sum of the SourceFlags bits"),
    ("kind", None, None, "src.class", "Kind of source: radio, dusty or cluster"),
    ("size", None, ".3g", _SIZE, "FWHM of a resolved source as a round Gaussian, without the beam"),
    ("size_err", None, ".2g", f"stat.error;{_SIZE}", "Standard error of size"),
    ("size_limit", None, ".3g", f"{_SIZE};stat.max",
        "Upper limit, at 3 sigma, on the FWHM of an unresolved source"),
    ("template_size", None, ".3g", _SIZE, "Size of the profile that fits best"),
    ("theta500", None, ".3g", _SIZE, "Angle that the cluster's R500 subtends"),
    ("theta500_err", None, ".2g", f"stat.error;{_SIZE}", "Standard error of theta500"),
    ("y0", None, ".3e", "stat.fit.param", "Compton y at the cluster's centre"),
    ("y0_err", None, ".2e", "stat.error;stat.fit.param", "Standard error of y0"),
    ("Y500", None, ".3e", "stat.fit.param", "Compton y integrated over the sphere of R500"),
    ("Y500_err", None, ".2e", "stat.error;stat.fit.param", "Standard error of Y500"),
)  # fmt: skip

#: What `measure_fluxes` adds. ``{band}`` is a band's name, and ``{ghz}`` its frequency.
PHOTOMETRY_COLUMNS = _defined(
    ("flux_{band}", u.Jy, ".4g", _FLUX, "Flux density at {ghz:g} GHz"),
    ("flux_{band}_err", u.Jy, ".4g", _FLUX_ERR, "Standard error of flux_{band}"),
    ("flux_{band}_limit", u.Jy, ".4g", f"{_FLUX};stat.max",
        "Upper limit, max(flux, 0) + 3 sigma, where flux_{band} is under 3 sigma"),
    ("flux_covariance", u.Jy**2, ".4g", f"stat.covariance;{_FLUX}",
        "Covariance of the bands' fluxes"),
    ("band_index", None, ".2f", "spect.index",
        "Index of a power law through the bands' fluxes, S ~ nu^index"),
    ("band_index_err", None, ".2f", "stat.error;spect.index", "Standard error of band_index"),
    # Stored tables are told from those with a user's or a finder's kind by this description.
    ("kind", None, None, "src.class", "Kind of source by band_index: radio or dusty"),
)  # fmt: skip

#: What `deboost` adds, in the unit of ``flux``.
DEBOOSTING_COLUMNS = _defined(
    ("flux_deboosted", None, ".4g", f"{_FLUX};stat.median",
        "Median of the true flux, given the counts"),
    ("flux_deboosted_lo", None, ".4g", f"{_FLUX};stat.min", "16th percentile of the true flux"),
    ("flux_deboosted_hi", None, ".4g", f"{_FLUX};stat.max", "84th percentile of the true flux"),
    ("reliability", None, ".3f", _CHANCE,
        "Chance that the row is a source, from the negative peaks and its fit"),
)  # fmt: skip

#: What `measure_polarisation` adds.
POLARISATION_COLUMNS = _defined(
    ("stokes_q_{band}", u.Jy, ".4g", f"{_STOKES}.Q",
        "Stokes Q, IAU, from ICRS north, at {ghz:g} GHz"),
    ("stokes_q_{band}_err", u.Jy, ".4g", f"stat.error;{_STOKES}.Q",
        "Standard error of Q, at {ghz:g} GHz"),
    ("stokes_u_{band}", u.Jy, ".4g", f"{_STOKES}.U",
        "Stokes U, IAU, from ICRS north, at {ghz:g} GHz"),
    ("stokes_u_{band}_err", u.Jy, ".4g", f"stat.error;{_STOKES}.U",
        "Standard error of U, at {ghz:g} GHz"),
    ("stokes_qu_{band}_cov", u.Jy**2, ".4g", f"stat.covariance;{_LINEAR}",
        "Covariance of Q and U, at {ghz:g} GHz"),
    ("pol_flux_{band}", u.Jy, ".4g", f"{_FLUX};{_LINEAR}",
        "Polarised flux density, debiased, at {ghz:g} GHz"),
    ("pol_flux_{band}_err", u.Jy, ".4g", f"{_FLUX_ERR};{_LINEAR}",
        "Standard error of the polarised flux density, at {ghz:g} GHz"),
    ("pol_flux_{band}_limit", u.Jy, ".4g", f"{_FLUX};{_LINEAR};stat.max",
        "95 % upper limit on an undetected polarised flux density, at {ghz:g} GHz"),
    ("pol_fraction_{band}", u.one, ".4g", _LINEAR,
        "Debiased polarised flux over the intensity, at {ghz:g} GHz"),
    ("pol_fraction_{band}_err", u.one, ".4g", f"stat.error;{_LINEAR}",
        "Standard error of the fraction, at {ghz:g} GHz"),
    ("pol_angle_{band}", u.deg, ".4g", "pos.posAng",
        "Polarisation angle, IAU, from ICRS north through east, at {ghz:g} GHz"),
    ("pol_angle_{band}_err", u.deg, ".4g", "stat.error;pos.posAng",
        "Standard error of the angle, at {ghz:g} GHz"),
    ("pol_noise_prob_{band}", None, ".4g", _CHANCE,
        "Chance that noise alone is as polarised, at {ghz:g} GHz"),
    ("pol_leakage_{band}", None, None, "meta.code.qual",
        "Leakage from intensity could explain it, at {ghz:g} GHz"),
    ("pol_near_pole", None, None, "meta.code.qual",
        "Within 4 FWHM of a pole of the maps' frame, where the polarised flux is low"),
)  # fmt: skip

#: What `measure_light_curves` adds to its table of sources.
VARIABILITY_COLUMNS = _defined(
    ("n_epochs", None, "d", "meta.number", "Epochs with a flux"),
    ("chi2", None, ".4g", "stat.fit.chi2", "Chi-square of all bands about constant fluxes"),
    ("dof", None, "d", "stat.fit.dof", "Degrees of freedom of chi2"),
    ("steady_prob", None, ".3g", _CHANCE, "Chance that a steady source scatters as much"),
    ("excess_variance_{band}", u.one, ".4g", "src.var.amplitude",
        "Rms of the flux beyond its errors, over its mean"),
)  # fmt: skip

#: The points of light curves.
LIGHT_CURVE_COLUMNS = _defined(
    ("band", None, None, "instr.bandpass", "Name of the band"),
    ("epoch", None, "d", "meta.id;obs", "Epoch in the order given, from 1"),
    ("time", None, None, "time.epoch", "Time of the epoch"),
    ("flux", u.Jy, ".4g", _FLUX, "Flux density, divided by the gain"),
    ("flux_err", u.Jy, ".4g", _FLUX_ERR, "Standard error, without the sky that the epochs share"),
    ("gain", None, ".4g", "phot.calib", "The epoch's gain, from the other sources"),
)  # fmt: skip

#: The epochs' gains. Their table begins with the band, epoch and time of `LIGHT_CURVE_COLUMNS`.
GAIN_COLUMNS = _defined(
    ("gain", None, ".4f", "phot.calib", "Gain relative to the epochs' mean"),
    ("gain_err", None, ".4f", "stat.error;phot.calib", "Standard error of gain"),
    ("n_sources", None, "d", "meta.number", "Steady sources that set it"),
)  # fmt: skip

#: The table of `number_counts`.
COUNTS_COLUMNS = _defined(
    ("flux", u.Jy, ".4g", _FLUX, "Geometric middle of the bin"),
    ("flux_lo", u.Jy, ".4g", f"{_FLUX};stat.min", "Lower edge of the bin"),
    ("flux_hi", u.Jy, ".4g", f"{_FLUX};stat.max", "Upper edge of the bin"),
    ("n_sources", None, "d", "meta.number", "Rows whose deboosted flux is in the bin"),
    ("reliability", None, ".4g", _CHANCE, "Their mean reliability"),
    ("completeness", None, ".4g", _CHANCE, "Fraction of the bin's sources that are listed"),
    ("effective_area", u.deg**2, ".4g", "phys.angArea", "Area times rows expected for each source"),
    ("dnds", _DNDS, ".4g", "src.density", "Differential counts dN/dS at flux"),
    ("dnds_lo", _DNDS, ".4g", "src.density;stat.min", "Lower end of the 68 % Poisson interval"),
    ("dnds_hi", _DNDS, ".4g", "src.density;stat.max", "Upper end of the 68 % Poisson interval"),
    ("euclidean", _EUCLIDEAN, ".4g", "src.density", "S^2.5 dN/dS"),
    ("euclidean_lo", _EUCLIDEAN, ".4g", "src.density;stat.min", "S^2.5 dnds_lo"),
    ("euclidean_hi", _EUCLIDEAN, ".4g", "src.density;stat.max", "S^2.5 dnds_hi"),
)  # fmt: skip

#: The table of `measure_completeness`.
COMPLETENESS_COLUMNS = _defined(
    ("flux", u.Jy, ".3f", _FLUX, "Injected flux density at the reference frequency"),
    ("n_injected", None, "d", "meta.number", "Sources injected"),
    ("completeness", None, ".3f", _CHANCE, "Fraction of them found"),
    ("completeness_err", None, ".3f", "stat.error", "Binomial error of completeness"),
    ("flux_bias", None, ".3f", "arith.ratio", "Median of measured over injected flux, minus 1"),
    ("flux_scatter", u.Jy, ".3f", f"stat.stdev;{_FLUX}", "Robust scatter of the measured flux"),
    ("flux_err", u.Jy, ".3f", _FLUX_ERR, "Median quoted flux error"),
    ("position_error", u.arcmin, ".3f", "pos.angDistance",
        "Median distance from the injected position"),
    ("n_sources", None, "d", "meta.number",
        "Rows of the maps' own list that are nearest to this flux"),
    ("reliability", None, ".3f", _CHANCE,
        "1 minus the ratio of negative peaks to those rows; NaN if there are none"),
)  # fmt: skip

#: What `identify` adds to a source table.
COUNTERPART_COLUMNS = _defined(
    ("counterpart", None, None, "meta.id.assoc", "Name of the most likely counterpart"),
    ("counterpart_catalog", None, None, "meta.ref", "Catalogue that lists the counterpart"),
    ("separation", u.arcmin, ".1f", "pos.angDistance", "Distance to the counterpart"),
    ("chance_prob", None, ".1e", _CHANCE, "Chance of as good a match at a random position"),
    ("status", None, None, "meta.code.status", "known, new, or failed if a service left that open"),
    ("found_in", None, None, "meta.ref", "Catalogues with a candidate"),
    ("failed_in", None, None, "meta.ref", "Catalogues that could not be searched"),
)  # fmt: skip

#: The candidates of `identify`.
CANDIDATE_COLUMNS = _defined(
    ("catalog", None, None, "meta.ref", "Catalogue that lists the candidate"),
    ("rank", None, None, "stat.rank", "Order within that catalogue; 1 is the most likely"),
    ("name", None, None, "meta.id;meta.main", "Name of the candidate"),
    ("ra", u.deg, None, "pos.eq.ra;meta.main", "Right ascension of the candidate (ICRS)"),
    ("dec", u.deg, None, "pos.eq.dec;meta.main", "Declination of the candidate (ICRS)"),
    ("brightness", None, None, "stat.value",
        "Jy near 20 GHz, or the catalogue's flux if it has no frequency"),
    ("separation", u.arcmin, ".1f", "pos.angDistance", "Distance to the candidate"),
    ("chance_prob", *COUNTERPART_COLUMNS["chance_prob"]),
)  # fmt: skip

#: The points of `fit_spectra`. The photometry of `identify` has the first five.
SPECTRAL_POINT_COLUMNS = _defined(
    ("origin", None, None, "meta.ref",
        f"Catalogue that gives the point, or {OWN_ORIGIN} for our own"),
    ("frequency", u.GHz, None, "em.freq", "Frequency"),
    ("flux", u.Jy, None, _FLUX, "Flux density, or its upper limit"),
    ("flux_err", u.Jy, None, _FLUX_ERR, "Error of flux; NaN for a limit, or if none is given"),
    ("is_limit", None, None, "meta.code", "Whether flux is an upper limit"),
    ("measured", u.Jy, None, _FLUX, "Measured flux density, also of a non-detection"),
    ("measured_err", u.Jy, None, _FLUX_ERR, "Error of measured"),
    ("fitted", None, None, "meta.code", "Whether the measured flux density is fitted"),
    ("survey_factor", None, ".3f", "arith.factor",
        "Fitted level of the point's survey over the power law; NaN if not fitted"),
)  # fmt: skip

#: The fits of `fit_spectra`.
SPECTRAL_FIT_COLUMNS = _defined(
    ("alpha", None, ".2f", "spect.index", "Index of the fitted power law, S ~ nu^alpha"),
    ("alpha_err", None, ".2f", "stat.error;spect.index", "Error of the index"),
    ("pivot_flux", u.Jy, None, _FLUX, "Flux density of the power law at pivot_frequency"),
    ("pivot_frequency", u.GHz, None, "em.freq", "Geometric mean frequency of the fitted points"),
    ("scatter", None, None, "stat.fit.residual",
        "Scatter of ln S beyond the errors and variability"),
    ("spectral_class", None, None, "src.class", "flat, steep or inverted, if 84 % certain"),
    ("n_points", None, None, "meta.number", "Number of fitted points"),
    ("fit_note", None, None, "meta.note", "Why there is no index, or why points were left out"),
)  # fmt: skip


def describe_columns(table: QTable, definitions: Definitions) -> None:
    """Give the columns that `table` has their unit, format, UCD and description."""
    for name in definitions.keys() & set(table.colnames):
        _describe(table, name, definitions[name])


def put_columns(
    table: QTable, definitions: Definitions, columns: Mapping[str, Any], band: Any = None
) -> None:
    """Add or replace columns, masked where a number is NaN or a text is empty.

    The names in `columns` are those in `definitions`, and are filled in for a `Band`.
    """
    fields = {} if band is None else {"band": band.name, "ghz": band.ghz}
    for pattern, values in columns.items():
        name, definition = pattern.format(**fields), definitions[pattern]
        missing = values == "" if values.dtype.kind == "U" else np.isnan(values)
        if definition.unit is not None:
            values = values << definition.unit
        if missing.any():
            masked = Masked if isinstance(values, u.Quantity) else MaskedColumn
            values = masked(values, mask=missing)
        table[name] = values
        description = definition.description.format(**fields)
        _describe(table, name, definition._replace(description=description))


def _describe(table: QTable, name: str, definition: Definition) -> None:
    if definition.unit is not None and table[name].unit is None:
        table[name].unit = definition.unit
    info = table[name].info
    info.format, info.description = definition.format, definition.description
    info.meta = {**(info.meta or {}), "ucd": definition.ucd}


def ucd_by_name(name: str) -> str | None:
    """Return the UCD of a source table's column that carries none, as in older tables."""
    known = {**COUNTERPART_COLUMNS, **DETECTION_COLUMNS, **PHOTOMETRY_COLUMNS}
    # The longest pattern first, since flux_{band} also matches flux_K_err.
    for pattern in sorted(known, key=lambda pattern: (pattern != name, -len(pattern))):
        if re.fullmatch(pattern.format(band=".+"), name):
            return known[pattern].ucd
    return None
