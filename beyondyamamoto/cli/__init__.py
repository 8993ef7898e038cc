"""The beyondyamamoto command."""
