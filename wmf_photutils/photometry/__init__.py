"""Band fluxes, polarisation, light curves, cleaning, and the bridge to photutils."""
