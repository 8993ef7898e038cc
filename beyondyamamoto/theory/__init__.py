"""The correlation function of a theory, for any pair of points and the observer."""
