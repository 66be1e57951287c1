"""Tables and grids, in and out. These modules need the ``io`` extra.

Data go through ``formats``, ``coordinates``, ``arrays`` and ``results``. Each imports only from those before it, and
from the modules here, which say what names, dates and coordinate systems mean.
"""

from ..support.extras import import_extra

for _module in ("pandas", "xarray", "pyproj"):
    import_extra(_module, "io")
