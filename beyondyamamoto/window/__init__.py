"""Window and linear matrices: from theory to the expected measurement, by the randoms' pairs."""
