"""Estimators: fields in, binned sums out."""
