"""Grids: painting, transforms and binning. The only layer that knows how data is spread over ranks."""
