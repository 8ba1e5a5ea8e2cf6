"""Stacks of flat and HEALPix maps: sampling, regridding, cutouts and tiles."""
