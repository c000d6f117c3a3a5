"""The primal-dual interior-point method of Wächter and Biegler (2006), which serves `minimize`.

The user minimizes `f(x)`, with `x` within bounds and the `m` constraints `c(x)` within limits. The
method sees the *unknowns* `w = (x, s)`, which have only bounds, and the equations `c(x) - s = 0`.
The *slacks* `s` take over the limits, so an equation has a fixed slack, and no shape depends on the
values of the bounds.

A *gap* is the distance from an unknown to one of its bounds. The *residual* is the left side of
the equations. Section numbers are those of the paper, and so are the constants unless they say why.
"""
