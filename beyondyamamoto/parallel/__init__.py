"""All that knows of ranks, threads and the memory of a machine."""
