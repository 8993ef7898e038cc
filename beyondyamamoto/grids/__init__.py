"""Painting, transforms and sums over pairs. The only layer that knows how ranks share data."""
