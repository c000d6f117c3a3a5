"""A jaxpr as a flat list of operations. No other folder takes a jaxpr apart."""
