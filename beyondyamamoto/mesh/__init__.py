"""Sums over pairs by Fourier transforms of painted fields."""
