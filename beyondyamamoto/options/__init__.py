"""What a user may ask for, how it is checked, and what we say when it cannot be done well."""
