"""The ways to get a matrix's entries. Each is a subclass of `interface.Route`."""
