"""From a program to the pattern of its Hessian."""
