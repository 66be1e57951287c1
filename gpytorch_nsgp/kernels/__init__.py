"""The kernel and its parts."""
