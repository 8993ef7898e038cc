"""The correlation function: the nbodykit subclass, its plan, pair sums and cost."""
