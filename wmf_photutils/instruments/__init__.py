"""Bands, beams, spectra, units and presets."""
