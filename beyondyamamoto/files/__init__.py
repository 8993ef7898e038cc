"""Reading catalogues: their formats, their columns and their coordinates."""
