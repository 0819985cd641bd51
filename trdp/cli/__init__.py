"""Internal: one module for each verb, with `configure(parser)` and `run(args)`."""
