"""The integral constraints, which are sums over three of the randoms."""
