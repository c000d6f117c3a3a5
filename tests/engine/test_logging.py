"""The log shows the stages of a preparation, the choice of its route, and the kernels' code."""

import logging
import re

import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj
from tests.helpers import chain

X = np.linspace(1, 2, 50)


def test_info_shows_each_stage_with_its_time_and_the_route(caplog):
    with caplog.at_level(logging.INFO, "sparse_hess_jax"):
        shj.prepare_hessian(chain, X)
    stages = re.findall(r"(\w+)[\w ]* took \d+\.\d+ s", "\n".join(caplog.messages))
    assert stages == [
        "tracing",
        "unrolling",
        "detecting",
        "planning",
        "emitting",
        "compiling",
        "checking",
    ]
    assert "route 'kernels' was taken" in caplog.text and "entry[" not in caplog.text


def test_info_says_why_a_route_was_declined(caplog):
    with caplog.at_level(logging.INFO, "sparse_hess_jax"):
        shj.prepare_jacobian(lambda x: jnp.sort(x.reshape(-1, 2)) ** 2, X)
    assert re.search("'kernels' was declined.*sort at .*no scalar form", caplog.text)
    assert "route 'coloring' was taken" in caplog.text and "coloring took" in caplog.text


def test_debug_shows_the_scalar_code(caplog):
    with caplog.at_level(logging.DEBUG, "sparse_hess_jax"):
        shj.prepare_hessian(lambda x: jnp.sum(jnp.exp(x[1:])), X, route="kernels")
    (code,) = (message for message in caplog.messages if message.startswith("the kernel"))
    assert code.splitlines() == [
        "the kernel of 49 terms:",
        "v0 = x[1, 2, 3, ...]",
        "v1 = exp(v0)",
        "entry[1, 2, 3, ...; 1, 2, 3, ...] += v1",
    ]
