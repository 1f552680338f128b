"""Bounds on the residual at every K from some K on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_fov._algebra.fit import PAD
from pyomo_fov._core.arrays import Array
from pyomo_fov._rates.contraction import Contraction
from pyomo_fov._rates.loop import Loop, at_size
from pyomo_fov._rates.momentum import Attraction

LARGEST_K = 2**62
_BATCH_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Tails:
    """For K from `start` to `last`, the residual is at most `level * rate**(K - start) + floor`.

    Each array has an entry for each of some parts that together cover the set.
    """

    start: Array
    level: Array
    rate: Array
    floor: Array
    last: Array

    @classmethod
    def joined(cls, parts: Sequence[Tails]) -> Tails:
        return cls(*map(np.concatenate, zip(*(part._columns for part in parts), strict=True)))

    @property
    def _columns(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, parts: Any) -> Tails:
        return Tails(*(column[parts] for column in self._columns))

    def where(self, chosen: np.ndarray, others: Tails) -> Tails:
        pairs = zip(self._columns, others._columns, strict=True)
        return Tails(*(np.where(chosen, mine, other) for mine, other in pairs))

    def with_parts(self, parts: np.ndarray, others: Tails) -> Tails:
        columns = np.array(self._columns)
        columns[:, parts] = others._columns
        return Tails(*columns)

    def each_at(self, iterations: Array | float) -> Array:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            bounds = PAD * (self.level * self.rate ** (iterations - self.start) + self.floor)
        valid = (self.start <= iterations) & (iterations <= self.last) & (bounds >= 0)
        return np.where(valid, bounds, np.inf)

    def each_meets(self, tolerance: float) -> Array:
        """Return the first K that is within the tolerance, or infinity."""
        with np.errstate(all="ignore"):
            room = tolerance / PAD**2 - self.floor
            steps = np.log(self.level / room) / -np.log(self.rate)
            first = self.start + np.where(self.level <= room, 0, np.ceil(np.abs(steps)))
        return np.where((self.each_at(first) <= tolerance) & (first < LARGEST_K), first, np.inf)

    def at(self, iterations: Array) -> Array:
        """Bound the residual on the whole set, at each of some K."""
        batches = np.array_split(iterations, 1 + len(iterations) * len(self.rate) // _BATCH_ENTRIES)
        return np.concatenate([self.each_at(batch[:, None]).max(axis=1) for batch in batches])

    def meets(self, tolerance: float) -> float:
        first = float(self.each_meets(tolerance).max())
        return first if self.each_at(first).max() <= tolerance else np.inf

    def from_on(self, iteration: float) -> float:
        """Bound the residual at a K and at every later one."""
        for_ever = (self.last == np.inf).all()
        return float(self.each_at(iteration).max()) if for_ever else np.inf

    def condensed(self) -> Tails:
        """Cover the parts that share a rate by one tail."""
        keys, group = np.unique(np.c_[self.rate, self.last], axis=0, return_inverse=True)
        group = group.ravel()  # NumPy 2.0.0 returns a column
        start, level, floor = np.zeros((3, len(keys)))
        np.maximum.at(start, group, self.start)
        np.maximum.at(floor, group, self.floor)
        np.maximum.at(level, group, PAD * self.level * self.rate ** (start[group] - self.start))
        return Tails(start, level, keys[:, 0], floor, keys[:, 1])


@dataclass(frozen=True)
class Sublinear:
    """From K = `start` on, the residual is at most `level / sqrt(K - start + 1) + floor`."""

    start: float
    level: float
    floor: float

    def at(self, iterations: Array) -> Array:
        count = np.maximum(iterations - self.start + 1, 1)
        bounds = PAD * (self.level / np.sqrt(count) + self.floor)
        return np.where(iterations >= self.start, bounds, np.inf)

    def meets(self, tolerance: float) -> float:
        room = tolerance / PAD**2 - self.floor
        if not self.level < room * LARGEST_K**0.5:
            return np.inf
        return float(self.start + np.ceil((self.level / room) ** 2))

    def from_on(self, iteration: float) -> float:
        return float(self.at(np.array([iteration]))[0])


@dataclass(frozen=True)
class Level:
    """For K from `start` to `last`, the residual is at most `level`."""

    start: float
    last: float
    level: float

    def at(self, iterations: Array) -> Array:
        return np.where((self.start <= iterations) & (iterations <= self.last), self.level, np.inf)

    def meets(self, tolerance: float) -> float:
        return self.start if self.level <= tolerance else np.inf

    def from_on(self, iteration: float) -> float:
        return self.level if self.last == np.inf and iteration >= self.start else np.inf


def travel(loop: Loop, length: Array, size: Array, factor: Array, steps: Array | float) -> Array:
    """Bound how far a run gets from a state of this size, whose move has this length."""
    total = _geometric_sum(factor, steps)
    with np.errstate(all="ignore"):
        feedback = 2 * loop.noise[1] * total  # the noise grows with the distance
        distance = (length + 2 * at_size(loop.noise, size)) * total / (1 - feedback)
    return np.where(feedback < 0.5, PAD * distance, np.inf)


@dataclass(frozen=True, eq=False)
class Pace:
    """How the moves shrink from some stage on, for each of some parts of the set.

    Attributes:
        factor: For each iteration, in a norm whose unit ball is `skew` times as long as wide.
        gain: The residual after a move of length 1 is at most this times a power of the factor.
    """

    factor: Array
    gain: Array
    skew: Array

    @classmethod
    def of(cls, contraction: Contraction, factor: Array) -> Pace:
        """Return the pace in the contraction's own norm."""
        ones = np.ones(len(factor))
        return cls(factor, contraction.loop.gain * ones, ones)


def tails_after(
    contraction: Contraction,
    stage: Array | int,
    length: Array,
    size: Array,
    through: float,
    pace: Pace,
    distance: Array | float = np.inf,
) -> Tails:
    """Continue from bounds on the length of one stage's move, and on its state.

    Args:
        through: Where the factor is not below 1, the tail ends at this K. That of a stated rate
            goes on, but past this K only in exact arithmetic.
        distance: A bound on how much further the state goes, if one is known.
    """
    loop, exact, rate = contraction.loop, contraction.loop.steady.exact, pace.factor
    by_theorem = exact and contraction.is_stated and not loop.device_error
    with np.errstate(all="ignore"):
        if exact and not by_theorem:
            # The noise is a fixed linear map, so its change is in proportion to the move.
            rate = np.maximum(rate, 0.5) + 2 * pace.skew * loop.noise[1] + 1e-15
        last = np.minimum(np.where(rate < 1 - 0.01 / through, np.inf, through), loop.steady.last)
        steps = np.maximum(last - stage, 1)
        total = _geometric_sum(rate, steps)
        if by_theorem:  # only the norm itself was rounded
            length = (1 + loop.noise[1]) ** 2 * (length + 4 * at_size(loop.noise, size + length))
            size, pushes = size + length * total, 0 * size
        else:
            own = np.where(pace.skew == 1, travel(loop, length, size, pace.factor, steps), np.inf)
            size = size + np.fmin(own, distance)
            length = length + 4 * exact * at_size(loop.noise, size)
            pushes = 2 * total * at_size(loop.lasting_noise if exact else loop.noise, size)
        floor = pace.gain * pushes + at_size(loop.norm_noise, size)
        level = pace.gain * length
    # A misfit grows with the state, and errors add up without end where nothing contracts.
    if contraction.is_stated and loop.to_residual.is_exact and not loop.device_error:
        last = np.full(len(last), loop.steady.last)
    start = np.full(len(level), stage + 1.0)
    return Tails(start, np.fmin(level, np.inf), rate, np.fmin(floor, np.inf), last)


def tails_with_errors(
    contraction: Contraction, stage: int, length: float, size: float
) -> list[Tails]:
    """As `tails_after`, but slower and with a lower floor, for noise that is far above rounding."""
    loop, tails = contraction.loop, []
    known = np.array([[length], [size], [contraction.factor]])
    size += float(travel(loop, known[0], known[1], known[2], np.inf)[0])
    noise, gain = float(at_size(loop.noise, size)), loop.gain
    for factor, push in contraction.pushes:
        floor = gain * (push + 1) * noise + at_size(loop.norm_noise, size)
        values = stage + 1, gain * (length + noise), factor, floor, loop.steady.last
        tails.append(Tails(*np.fmin(np.array(values, dtype=float), np.inf)[:, None]))
    return tails


def tail_of_attraction(attraction: Attraction, length: float, size: float) -> Tails:
    """Continue from bounds on the first steady move and state."""
    loop, push, exact = attraction.loop, attraction.push, attraction.loop.steady.exact
    # The part of the noise that grows with the distance from the fixed point slows the rate.
    factor = attraction.factor + 4 * push * loop.noise[1]
    distance = 1.001 * attraction.reach * (length + 4 * float(at_size(loop.noise, size)))
    if not (factor < 1 and attraction.reach * loop.noise[1] < 1e-4):
        distance = np.inf
    own_noise = loop.norm_noise
    gain = 2 * loop.gain + own_noise[1]
    with np.errstate(all="ignore"):
        # In exact arithmetic the rest is a fixed map, which only shifts the fixed point.
        lasting = at_size(2 * loop.lasting_noise if exact else loop.noise, size + distance)
        floor = gain * push * lasting / abs(1 - factor) + at_size(own_noise, size + distance)
    values = loop.steady.first + 1, gain * push * distance, factor, floor, loop.steady.last
    return Tails(*np.array(values, dtype=float)[:, None])


def _geometric_sum(factor: Array, steps: Array | float) -> Array:
    """Bound the sum of `factor**j` over `j < steps`."""
    with np.errstate(all="ignore"):
        endless = np.where(factor < 1, 1 / (1 - factor), np.inf)
        return PAD * np.fmin(endless, steps * np.maximum(factor, 1) ** steps)
