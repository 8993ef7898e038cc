"""The two nbodykit classes: arguments, catalogues, attrs, save and load."""
