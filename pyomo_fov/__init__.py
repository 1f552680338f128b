"""Prove how well a first-order method does on every member of a family of QPs or LPs.

The public interface is the list of names in `__init__.pyi`. Each is imported on first use, since
Pyomo and SciPy take longer to load than many runs do. Modules that start with `_` are private.
"""

import lazy_loader

from pyomo_fov._core.version import VERSION as __version__  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
