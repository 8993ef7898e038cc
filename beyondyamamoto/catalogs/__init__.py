"""Catalogues: files, columns, sky coordinates, checks on input, and the cache of randoms."""
