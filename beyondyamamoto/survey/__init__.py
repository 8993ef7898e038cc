"""A tracer: its catalogues, its selection function, and the checks on them."""
