"""Find point sources in multi-frequency microwave maps with the weighted matched filter.

The names in ``__init__.pyi`` are the whole public interface. Each is imported on first use, so
that ``wmf --help`` does not wait for astropy.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
