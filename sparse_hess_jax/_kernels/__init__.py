"""The kernel compiler, which generates code for the derivatives of a sum of small terms.

It unrolls each term to scalar code (`unroll/`), differentiates that code symbolically (`graph/`),
and emits the result as JAX operations or machine code (`backends/`).
"""
