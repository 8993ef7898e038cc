"""What an estimator does to a pair of galaxies: its line of sight, its series and its bins."""
