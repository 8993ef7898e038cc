"""What the two nbodykit subclasses share: saving, loading and making their matrices."""
