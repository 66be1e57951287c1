"""Tables and grids, in and out. These modules need the ``io`` extra."""

from ..support.extras import import_extra

for _module in ("pandas", "xarray"):
    import_extra(_module, "io")
