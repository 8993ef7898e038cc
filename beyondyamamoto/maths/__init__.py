"""Mathematics: harmonics, series, lines of sight and kernel fits. No MPI, no nbodykit.

Equation numbers throughout the package are those of Philcox & Slepian 2021 (arXiv:2102.08384).
"""
