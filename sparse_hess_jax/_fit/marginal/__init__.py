"""The Laplace approximation of a marginal likelihood, and its fit."""
