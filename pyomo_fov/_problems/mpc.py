"""Linear model predictive control, condensed to a QP in the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, as_array, as_count, as_matrix, as_vector
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, MAX_HORIZON, check_limit
from pyomo_fov._problems.checks import as_limits, as_semidefinite
from pyomo_fov._problems.qp import QP, qp


def mpc(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    horizon: int,
    u_min: Any = None,
    u_max: Any = None,
    *,
    Q_terminal: Any = None,
    s_min: Any = None,
    s_max: Any = None,
    parameter_names: Sequence[str] | None = None,
) -> QP:
    """Return the QP in `z = (u[0], ..., u[N-1])`, for `N = horizon` and the first state `x`:

        minimise    (sum of s[t]'Q s[t] + u[t]'R u[t] over t < N, plus s[N]'Q_terminal s[N]) / 2
        subject to  s[0] = x,  s[t+1] = A s[t] + B u[t],
                    u_min <= u[t] <= u_max,  s_min <= s[t+1] <= s_max

    A cost is a number, a diagonal or a matrix, and `Q_terminal` defaults to `Q`. The QP has a row
    for each input with a finite limit, in the order of `z`, and then one for each such state.
    """
    horizon = as_count(horizon, "horizon", MAX_HORIZON)
    A = as_matrix(A, "A")
    if A.shape[0] != A.shape[1] or not A.size:
        raise ProblemError(f"A must be square, but has shape {A.shape}")
    B = as_matrix(B, "B", rows=len(A))
    if not B.size:
        raise ProblemError("B has no columns")
    states, inputs = B.shape
    notes: list[str] = []
    u_min, u_max = as_limits(inputs, notes, u_min=u_min, u_max=u_max)
    s_min, s_max = as_limits(states, notes, s_min=s_min, s_max=s_max)
    limited_u = np.flatnonzero(np.isfinite(u_min) | np.isfinite(u_max))
    limited_s = np.flatnonzero(np.isfinite(s_min) | np.isfinite(s_max))
    size, rows = horizon * inputs, horizon * (len(limited_u) + len(limited_s))
    check_limit("horizon times the number of inputs", size, MAX_DIMENSION)
    check_limit("horizon times the number of limited inputs and states", rows, MAX_DIMENSION)
    Q, R = _cost(Q, "Q", states), _cost(R, "R", inputs)
    Q_terminal = Q if Q_terminal is None else _cost(Q_terminal, "Q_terminal", states)

    P, q_x, state_rows, drift = np.kron(np.eye(horizon), R), [], [], []
    forced, free = np.zeros((states, size)), np.eye(states)  # s[t+1] = forced @ z + free @ x
    with np.errstate(over="ignore", invalid="ignore"):
        for t, weight in enumerate(_input_weights(A, B, Q, Q_terminal, horizon)):
            now = slice(t * inputs, (t + 1) * inputs)
            forced, free = A @ forced, A @ free
            forced[:, now] = B
            P[now] += weight @ forced
            q_x.append(weight @ free)
            state_rows.append(forced[limited_s])
            drift.append(free[limited_s])
    if not all(np.isfinite(part).all() for part in (P, q_x, state_rows, drift)):
        raise ProblemError(f"the powers of A overflow within a horizon of {horizon}")

    def each_stage(for_u: Array, for_s: Array) -> Array:
        return np.r_[np.tile(for_u[limited_u], horizon), np.tile(for_s[limited_s], horizon)]

    motion = np.vstack([np.zeros((horizon * len(limited_u), states)), -np.vstack(drift)])
    return qp(
        P=np.tril(P) + np.tril(P, -1).T,
        q_x=np.vstack(q_x),
        A=np.vstack([np.kron(np.eye(horizon), np.eye(inputs)[limited_u]), *state_rows]),
        l=each_stage(u_min, s_min),
        u=each_stage(u_max, s_max),
        l_x=motion,
        u_x=motion,
        parameter_names=parameter_names,
        variable_names=[f"u[{t},{i}]" for t in range(horizon) for i in range(inputs)],
        row_names=[f"u[{t},{i}]" for t in range(horizon) for i in limited_u]
        + [f"s[{t + 1},{i}]" for t in range(horizon) for i in limited_s],
        notes=notes,
    )


def _input_weights(A: Array, B: Array, Q: Array, Q_terminal: Array, horizon: int) -> list[Array]:
    """Return `B'W` for each `t`, where `s'Ws` is the cost of coasting from `s[t+1] = s`."""
    weights, cost_to_go = [], Q_terminal
    for _ in range(horizon):
        weights.append(B.T @ cost_to_go)
        cost_to_go = Q + A.T @ cost_to_go @ A
    return weights[::-1]


def _cost(value: Any, field: str, size: int) -> Array:
    array = as_array(value, field)
    if array.ndim < 2 or 1 in array.shape:
        array = np.diag(as_vector(array.item() if array.size == 1 else array, field, size))
    return as_semidefinite(as_matrix(array, field, size, size), field)
