"""The power spectrum: the nbodykit subclass, its field, normalisation, estimators and cost."""
