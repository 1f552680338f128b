"""Verify a JSON problem file with fomtools, one K after another, and print a line for each.

This runs in an interpreter of its own, since fomtools needs Python 3.12. It covers ISTA, FISTA,
PDHG and ADMM with a box of parameters and a fixed start.
"""

import json
import sys
import time
from pathlib import Path

import fomtools
import numpy as np


def vector(values, missing=0.0):
    return np.array([missing if value is None else value for value in values], dtype=float)


def fixed_start(verifier, spec, part, size):
    point = vector(spec["start"].get(part, [0] * size))
    return verifier.iterate(size, lb=point, ub=point)


def shrinkage(verifier, spec, x):
    D, step = np.array(spec["problem"]["D"]), spec["algorithm"]["step"]
    forward = np.eye(D.shape[1]) - step * D.T @ D
    z = ahead = fixed_start(verifier, spec, "z", D.shape[1])
    t = 1.0
    while True:
        threshold = step * spec["problem"]["lam"]
        new = verifier.soft_threshold(forward @ ahead + (step * D.T) @ x, lambd=threshold)
        yield (forward / step) @ (new - ahead)
        t, before = 0.5 + np.sqrt(0.25 + t * t), t
        accelerated = spec["algorithm"]["name"] == "fista"
        z, ahead = new, new + ((before - 1) / t) * (new - z) if accelerated else new


def primal_dual(verifier, spec, x):
    """Each row is an equality, or has an upper limit alone."""
    data, step = spec["problem"], spec["algorithm"]["step"]
    A, one_sided = np.array(data["A"]), np.array([low is None for low in data["l"]])
    pick = np.eye(len(A))[one_sided]
    z, y = fixed_start(verifier, spec, "z", A.shape[1]), fixed_start(verifier, spec, "y", len(A))
    for k in range(spec["iterations"]):
        reach = 1 + spec["algorithm"].get("momentum", False) * 2 * k / (k + 3)
        moved = z - (step * A.T) @ y - step * vector(data["q"])
        new_z = verifier.satlin(moved, l=vector(data["z_min"]), u=vector(data["z_max"]))
        excess = A @ (new_z + reach * (new_z - z)) - np.array(data["u_x"]) @ x - vector(data["u"])
        free = y + step * excess
        new_y = np.diag(1.0 - one_sided) @ free + pick.T @ verifier.relu(pick @ free)
        dz, dy = new_z - z, new_y - y
        yield fomtools.stack([(1 / step) * dz - A.T @ dy, (1 / step) * dy - (reach * A) @ dz])
        z, y = new_z, new_y


def admm(verifier, spec, x):
    """The limits are constant."""
    data, rho, sigma = spec["problem"], spec["algorithm"]["rho"], spec["algorithm"]["sigma"]
    A = np.array(data["A"])
    system = np.array(data["P"]) + sigma * np.eye(A.shape[1]) + rho * A.T @ A
    z, v = fixed_start(verifier, spec, "z", A.shape[1]), fixed_start(verifier, spec, "v", len(A))
    while True:
        w = verifier.satlin(v, l=vector(data["l"]), u=vector(data["u"]))
        cost = np.array(data["q_x"]) @ x + vector(data["q"])
        rhs = sigma * z - cost + (rho * A.T) @ (2 * w - v)
        new_z = verifier.implicit_linear(rhs, output_mat=system)
        gap = A @ new_z - w
        yield fomtools.stack([sigma * (new_z - z) + (rho * A.T) @ gap, gap])
        z, v = new_z, v + gap


def main(path):
    spec, began = json.loads(Path(path).read_text()), time.perf_counter()
    verifier = fomtools.Verifier(solver="highs", params={"mip_rel_gap": 0.05})
    lower, upper = (vector(spec["parameters"][side]) for side in ("lower", "upper"))
    x = verifier.parameter(len(lower), lb=lower, ub=upper)
    method = {"pdhg": primal_dual, "admm": admm}.get(spec["algorithm"]["name"], shrinkage)
    for k, residual in zip(range(spec["iterations"]), method(verifier, spec, x), strict=False):
        verifier.maximize(fomtools.norm(residual, np.inf))
        value = verifier.solve()
        print(json.dumps([k + 1, time.perf_counter() - began, float(value)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
