"""A jaxpr as a flat list of operations. No other folder knows JAX's format."""
