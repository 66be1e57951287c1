"""The ``nsgp`` command."""
