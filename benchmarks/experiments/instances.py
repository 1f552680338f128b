"""The nine problems, with the sizes and settings of the paper's text."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import pyomo_fov as fov
from pyomo_fov import examples

EXPERIMENTS = ("sparse-coding", "network-flow", "quadcopter")


@dataclass(frozen=True)
class Instance:
    """`radius_of` names the instance whose start and solutions this one shares."""

    name: str
    experiment: str
    problem: fov.VerificationProblem
    radius_of: str
    has_rate: bool


def instances(seed: int) -> list[Instance]:
    made = []
    for rows, columns in ((20, 15), (15, 20)):
        lasso = examples.sparse_coding(seed=seed, observations=rows, atoms=columns)
        stem = f"lasso-{rows}x{columns}"
        for algorithm in (fov.ista, fov.fista):
            problem = algorithm(lasso.family, lasso.parameters, start=lasso.start, iterations=40)
            name = f"{stem}-{algorithm.__name__}"
            made.append(
                Instance(name, "sparse-coding", problem, f"{stem}-ista", algorithm is fov.ista)
            )
    flow = examples.network_flow(seed=seed)
    for name, momentum in (("flow-pdhg", False), ("flow-pdhg-momentum", True)):
        problem = fov.pdhg(
            flow.family, flow.parameters, momentum=momentum, start=flow.start, iterations=70
        )
        made.append(Instance(name, "network-flow", problem, "flow-pdhg", not momentum))
    craft = examples.quadcopter()
    for rho in (0.1, 1, 10):
        name = f"quadcopter-rho{rho}"
        problem = fov.admm(
            craft.family, craft.parameters, rho=rho, sigma=1e-4, start=craft.start, iterations=50
        )
        made.append(Instance(name, "quadcopter", problem, name, True))
    return made


def orderings(seed: int) -> list[tuple[Instance, Instance]]:
    """At the last K, the paper finds the first of each pair below the second."""
    named = {each.name: each for each in instances(seed)}
    pairs = [(f"lasso-{size}-fista", f"lasso-{size}-ista") for size in ("20x15", "15x20")]
    pairs += [("flow-pdhg-momentum", "flow-pdhg")]
    pairs += [("quadcopter-rho1", f"quadcopter-rho{rho}") for rho in (0.1, 10)]
    halved = [_with_half_steps(seed, *size) for size in ((20, 15), (15, 20))]
    return [(named[first], named[second]) for first, second in pairs] + halved


def _with_half_steps(seed: int, rows: int, columns: int) -> tuple[Instance, Instance]:
    """The authors' code differs from their text: it has `lam` 0.05 and a step of 0.5/L."""
    lasso = examples.sparse_coding(seed=seed, observations=rows, atoms=columns, lam=0.05)
    options = {"start": lasso.start, "step": 0.5 / np.linalg.norm(lasso.family.D, 2) ** 2}

    def made(algorithm: Callable[..., fov.VerificationProblem]) -> Instance:
        name = f"lasso-{rows}x{columns}-{algorithm.__name__}-half-step"
        problem = algorithm(lasso.family, lasso.parameters, iterations=40, **options)
        return Instance(name, "sparse-coding", problem, name, False)

    return made(fov.fista), made(fov.ista)
