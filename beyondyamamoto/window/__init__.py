"""The survey's window: the sum over pairs of randoms, of which every matrix is a contraction."""
