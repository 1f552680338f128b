"""The nine problems, with the sizes and settings of the paper's text."""

from __future__ import annotations

from dataclasses import dataclass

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
