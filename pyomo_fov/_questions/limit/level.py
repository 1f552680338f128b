"""The level below which rounding lets nothing be proved, and the setting that lowers it."""

from __future__ import annotations

import math

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.text import rounded
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._graph.replay import Runs
from pyomo_fov._problems.algorithms.catalogue import rebuild
from pyomo_fov._problems.algorithms.method import Method, method_of
from pyomo_fov._questions.limit.search import LimitSearch
from pyomo_fov._rates.claims import Claim, lowest_level
from pyomo_fov._rates.first_moves import first_move_claims
from pyomo_fov._rates.theory import Theory
from pyomo_fov._search.witnesses.precision import with_error
from pyomo_fov._search.witnesses.single import some_points

_LONGEST_RUN = 200
_GROWTH = 1e3  # of a residual over the first one
_WORTHWHILE = 3  # times lower


class RoundingLevel:
    """Looks at a search whose first claims give no K."""

    def __init__(self, search: LimitSearch, deadline: Deadline) -> None:
        self._search = search
        self._advice = ""
        self._points = some_points(search.domain, np.random.default_rng(0))
        self._of_one_iteration = _one_iteration_level(search.recording, self._points, search.needed)
        level = self._level(self._of_one_iteration, self._claims)
        is_cold = search.recording.script(1).first_states is None
        if search.tolerance < level and is_cold:
            self._advice = self._better_setting(level, deadline)

    @property
    def value(self) -> float | None:
        """The least tolerance that can be proved, if that is why nothing is."""
        search = self._search
        level = self._level(self._of_one_iteration, self._claims)
        return level if search.tolerance < level and search.proved == math.inf else None

    @property
    def is_final(self) -> bool:
        """Whether one iteration's rounding alone rules out every proof."""
        search = self._search
        return (
            min(self._of_one_iteration, self._by_rate) > search.tolerance
            and search.proved == math.inf
        )

    def remarks(self) -> list[str]:
        if self.value is None:
            return []
        cause = "rounding" if self._search.recording.error is None else "the errors"
        by_rate = self._by_rate < math.inf
        proves = (
            "The rate proves no tolerance" if by_rate else "Nothing can be proved for a tolerance"
        )
        lower = (
            "It is in proportion to the size of the iterates, so centre or rescale the variables."
            if self._search.recording.error is None
            else "A smaller `error`, or double precision, lowers it."
        )
        return [
            f"{proves} below {rounded(self.value, up=True)}, which is what {cause} can leave "
            f"of the residual. {self._advice or lower}"
        ]

    @property
    def _by_rate(self) -> float:
        """The bound that the claims come down to in the end."""
        return lowest_level(self._claims)

    @property
    def _claims(self) -> list[Claim]:
        """Rounding is not what keeps up the tails of a residual that is not linear in the move."""
        theory = self._search.theory
        is_curved = theory is not None and theory.decays and not theory.rates
        return [] if is_curved else self._search.ledger.proved.claims

    @staticmethod
    def _level(of_one_iteration: float, claims: list[Claim]) -> float:
        by_rate = lowest_level(claims)
        return by_rate if by_rate < math.inf else of_one_iteration

    def _better_setting(self, level: float, deadline: Deadline) -> str:
        """Work out the level for other settings, and name the one with the lowest."""
        method = method_of(self._search.recording.problem)
        found = []
        for name, value in _changes(method) if method else []:
            if deadline.passed:
                break
            try:
                found.append((self._level_with(name, value, deadline), name, value))
            except ProblemError:
                continue
            if found[-1][0] < self._search.tolerance / _WORTHWHILE:
                break
        if not found or min(found)[0] > level / _WORTHWHILE:
            return ""
        lowest, name, value = min(found)
        return f"With {name}={value:g}, that level is {rounded(lowest, up=True)}."

    def _level_with(self, name: str, value: float, deadline: Deadline) -> float:
        search = self._search
        problem = rebuild(search.recording.problem, **{name: value})
        recording = Recording(with_error(problem, None, None, deadline.share(0.2)))
        claims = []
        if self._by_rate < math.inf:  # then the level is that of a rate, and so must the other be
            arguments = recording, search.domain, np.inf, MAX_ITERATIONS, search.tolerance
            claims = first_move_claims(Theory(*arguments, deadline), deadline.share(0.1))
            if lowest_level(claims) == math.inf:
                return math.inf
        return self._level(_one_iteration_level(recording, self._points, search.needed), claims)


def _changes(method: Method) -> list[tuple[str, float]]:
    """Return the settings and values that may lower the level, the most promising first."""
    return [
        (name, float(f"{method.settings[name] * factor:.2g}"))
        for name, tunable in method.tunable.items()
        if isinstance(method.settings[name], float)
        for factor in tunable.against_rounding
    ]


def _one_iteration_level(recording: Recording, points: Array, needed: int) -> float:
    """Return the allowance for one late iteration's rounding, which every bound includes."""
    count = min(needed, _LONGEST_RUN)
    script = recording.script(count)
    runs = Runs(script, points)
    start_graph = recording.start_graph
    with np.errstate(all="ignore"):
        while runs.k < script.covered(count) - 1:
            runs.advance()
        stage = recording.stage(runs.k)
        signals = np.vstack(
            [np.ones(points.shape[1]), points[: start_graph.parameter_size], runs.state]
        )
        for layer in stage.layers:
            signals = np.vstack([signals, layer.function(layer.argument(signals))])
        levels = start_graph.norm_of(stage.residual.noise(np.abs(signals)))
        # A run that diverges has large roundings, but they are not why it misses the tolerance.
        has_not_grown = runs.advance() <= _GROWTH * Runs(script, points).advance().max()
    return float(levels[has_not_grown].max(initial=0.0))
