"""The covariance of a measurement of a Gaussian field: 2 tr(K C K' C)."""
