"""Sums over pairs by the spherical harmonics of thin shells, with no box and no aliasing."""
