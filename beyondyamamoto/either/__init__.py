"""The functions that serve either statistic, and so stand above both."""
