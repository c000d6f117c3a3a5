"""The symbolic analysis that the factorizations share: the order, the tree and the supernodes."""
