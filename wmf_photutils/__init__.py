"""Find point sources in multi-frequency microwave maps with the weighted matched filter.

The names in ``__all__`` are the whole public interface. Each is imported on first use, so that
``wmf --help`` does not wait for astropy.
"""

from importlib import import_module
from typing import Any

from .version import __version__

_HOMES = {
    "errors": ["InputError", "TileError"],
    "instruments.bands": ["Band"],
    "instruments.beams": ["Beam", "GaussianBeam", "TabulatedBeam"],
    "maps.flat": ["MapStack"],
    "maps.healpix": ["HealpixStack"],
    "filters.weights": ["estimate_covariance", "wmf_deflection", "wmf_weights"],
    "filters.theory": [
        "detection_probability",
        "detection_threshold",
        "false_alarm_probability",
        "missed_fraction",
        "roc_curve",
        "wrong_index_loss",
    ],
    "filters.peak_statistics": ["PeakStatistics", "peak_height_density"],
    "instruments.spectra": [
        "ModifiedBlackBody",
        "PowerLaw",
        "Spectrum",
        "TabulatedSpectrum",
        "TemperaturePowerLaw",
        "ThermalSZ",
    ],
    "simulation.skies": ["simulate_field", "simulate_sky"],
    "simulation.injection": ["inject_sources"],
    "detection.finders": [
        "AMFStarFinder",
        "FilterFinderBase",
        "MMFStarFinder",
        "MatchedFilterStarFinder",
        "UWMFStarFinder",
        "WMFStarFinder",
    ],
    "detection.flags": ["SourceFlags"],
    "detection.result": ["Detection"],
    "photometry.fluxes": ["measure_fluxes"],
    "photometry.cleaning": ["source_mask", "subtract_sources"],
    "photometry.bridge": ["PhotutilsBridge"],
    "survey.search": ["Survey", "search_sky"],
    "survey.completeness": ["measure_completeness"],
    "output.results": ["write_results"],
    "instruments.instrument": ["Instrument"],
    "maps.reading": ["read_maps"],
    "maps.description": ["describe_map"],
    "instruments.beam_files": ["read_beam"],
    "tables.readers": ["read_positions"],
    "catalog.power_law": ["PowerLawFit", "bces"],
    "catalog.spectral_fit": ["Spectra", "fit_spectra"],
    "archives.identify": ["Identification", "ServiceWarning", "identify"],
    "archives.fetch": ["fetch"],
    "output.overlays": ["to_regions", "write_regions"],
    "output.source_files": ["read_sources", "write_sources"],
    "output.spectrum_plot": ["plot_spectra"],
    "output.viewers": ["open_viewer", "send_to_viewer"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

__all__ = ["__version__", *sorted(_HOME_OF)]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOME_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
