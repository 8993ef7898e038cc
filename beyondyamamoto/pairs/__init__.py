"""Sums over pairs of objects, one by one: all the close ones, or a sample of the wide ones."""
