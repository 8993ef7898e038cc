"""Mathematics: harmonics, series coefficients and separable fits. No MPI, no nbodykit."""
