"""The ways to get a Hessian's entries. Each folder holds one `interface.Route`."""
