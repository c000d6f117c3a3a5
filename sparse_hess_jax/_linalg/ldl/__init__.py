"""The sparse LDL' factorization with pivoting, for symmetric matrices that may be indefinite."""
