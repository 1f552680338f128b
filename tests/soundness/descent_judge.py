"""Hold each bound of the theorems for gradient methods against plain runs and exact optima."""

from contextlib import suppress

import numpy as np

import pyomo_fov as fov
from pyomo_fov._graph.recording.problem import advance, changed, like, parts_of
from pyomo_fov._problems.algorithms.catalogue import rebuild
from pyomo_fov._questions.context import QuestionContext
from pyomo_fov._questions.limit.choice import search_for
from pyomo_fov._questions.limit.statistical import Statistical
from pyomo_fov._rates.norms.steady import NoRate
from pyomo_fov._rates.theorems.gradient_bounds import APriori
from pyomo_fov._rates.theorems.gradient_constants import Descent
from pyomo_fov._search.ledger.settings import TECHNIQUES
from tests.soundness.long_cases import any_descent
from tests.soundness.optimality_judge import exact_measure

_LONGEST = 500
_SCHEDULED = 80
_LOOKED_AT = np.unique(np.geomspace(1, _LONGEST, 14).astype(int))


def judge_descent(seed):
    """Yield what was bounded, and its value over its bound. For odd seeds, the device errs."""
    rng = np.random.default_rng([seed, 12])
    unit = rng.choice([1.0, 1e-2, 1e5])
    plain = any_descent(rng, unit, largest=2)
    recipe, error = plain._origin, seed % 2 * unit * 10 ** rng.uniform(-7, -3)
    measure = {"violation": unit, "cost": unit**2}
    if seed % 3 == 2 and np.linalg.cond(recipe.method.scheme.cost.P) < 1e6:
        measure = {"variables": [0]}
    problem = changed(rebuild(plain, measure=measure), error=error)
    context = QuestionContext("judge", {"time_limit": np.inf})
    with context.pool() as pool:
        search = search_for(context, pool, problem, 1.0, None, Statistical(0.5, 0.5, None))
        guarantee = search._guarantees[0]
        guarantee.open(pool, context.deadline)
    request, box = guarantee._request, plain.parameters
    with suppress(NoRate), np.errstate(all="ignore"):
        descent = Descent(recipe.method.scheme, recipe.family, request.recording, request.domain)
        theorems = APriori(descent)
        for x in (box.lower, box.upper, rng.uniform(box.lower, box.upper)):
            states, norms = _run(request.recording.problem, x, error)
            for bound in theorems.residuals():
                yield "residual", (norms / bound.at(np.arange(1.0, _LONGEST + 1))).max()
            for k in _LOOKED_AT[1:]:
                yield "change", (np.abs(states[k] - states[k - 1]) / theorems.largest_move(k)).max()
            if value := exact_measure(recipe.family, measure, x):
                values = [value(states[k][: len(descent.theorem.cost.q)]) for k in _LOOKED_AT]
                for claim in guarantee.claims:
                    yield "measure", (values / claim.bound.at(_LOOKED_AT.astype(float))).max()


def schedule_ratios(seed):
    """Return each K's worst residual over its bound, for step sizes that jump about."""
    rng = np.random.default_rng([seed, 13])
    recipe = (plain := any_descent(rng, rng.choice([1.0, 1e-2, 1e5])))._origin
    box = plain.parameters
    longest = fov.ista(recipe.family, box)._origin.settings["step"]
    sizes = longest * rng.choice([1, 1, 0.7, 1e-3, 1.9, 3.0][: rng.integers(3, 7)], _SCHEDULED)
    start = (
        recipe.start["z"] if rng.random() < 0.7 else fov.Box(-np.ones(recipe.method.state["z"]), 1)
    )
    problem = fov.ista(
        recipe.family, box, step=sizes, start=start, measure=recipe.settings["measure"]
    )
    result = fov.verify(
        problem, _SCHEDULED, without=[each for each in TECHNIQUES if each != "theory"]
    )
    points = box.lower, box.upper, *rng.uniform(box.lower, box.upper, (2, box.size))
    first = (start.upper,) if isinstance(start, fov.Box) else ()
    worst = np.max([problem.run(x, _SCHEDULED, *first)[1] for x in points], axis=0)
    assert not result.warnings
    return np.array([worst[c.iteration - 1] / c.upper for c in result if c.method == "theory"])


def judge_schedule(seed):
    if (most := schedule_ratios(seed).max(initial=0.0)) > 1:
        yield f"a run reaches {most} times its bound"


def _run(problem, x, error):
    """Each error is as large as allowed, and pushes the way that the run is going."""
    states, norms = [problem.run(x, 1)[0][0]], []

    def pushed(new):
        pairs = zip(parts_of(new), parts_of(states[-1]), strict=True)
        return like(new, [a + 0.999 * error * np.where(a >= b, 1, -1) for a, b in pairs])

    for k in range(_LONGEST):
        state, residual = advance(problem, states[-1], x, k, disturbed=pushed)
        states.append(state)
        norms.append(np.abs(residual).max())
    return [np.hstack(parts_of(state)) for state in states], np.array(norms)
