"""Draws from discrete distributions."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.model.factor import Model, slot_of
from raybvs.native import simd
from raybvs.native.jit import helper, inline
from raybvs.native.simd import LANES, load
from raybvs.native.structs import Floats, Ints, Struct


@inline
def below(count: int, rng: Generator) -> int:
    """A uniform integer from 0 to ``count`` − 1."""
    return int(rng.random() * count)


@helper
def any_inactive(model: Model, p: int, rng: Generator) -> int:
    """A uniform inactive variable. There must be one."""
    while True:
        j = below(p, rng)
        if slot_of(model, j) < 0:
            return j


@inline
def shuffle_step(items: Ints, done: int, count: int, rng: Generator) -> int:
    """Move a uniform one of ``items[done:count]`` to ``items[done]``, and return it."""
    other = done + below(count - done, rng)
    items[done], items[other] = items[other], items[done]
    return items[done]


@inline
def bisect(cumulative: Floats, start: int, stop: int, value: float) -> int:
    """The first index in a range whose cumulative weight is above ``value``, or the last."""
    stop -= 1
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (start, middle) if cumulative[middle] > value else (middle + 1, stop)
    return start


@helper
def log_sum(log_weights: Floats, count: int) -> float:
    top = -math.inf
    for i in range(count):
        top = max(top, log_weights[i])
    total = 0.0
    for i in range(count):
        total += math.exp(log_weights[i] - top)
    return top if top == -math.inf else top + math.log(total)


@helper
def by_log_weight(log_weights: Floats, count: int, log_total: float, rng: Generator) -> int:
    left, last = rng.random(), 0
    for i in range(count):
        chance = math.exp(log_weights[i] - log_total)
        if chance > 0.0:
            left, last = left - chance, i
            if left < 0.0:
                break
    return last


class Urn(Struct):
    """Many weights, drawn from many times. Fill ``weights``, then call ``close``."""

    count: int
    weights: Floats
    cumulative: Floats  # By vector.
    total: float = 0.0

    @helper
    def close(self) -> float:
        weights, total = self.weights, 0.0
        simd.store(weights, self.count, simd.spread(0.0))
        for vector in range(len(self.cumulative)):
            total += simd.total(load(weights, vector * LANES))
            self.cumulative[vector] = total
        self.total = total
        return total

    @helper
    def fill_from_logs(self, shift: float) -> float:
        """Close with weights e^(w − shift), for the log weights w now in ``weights``."""
        for at in range(0, self.count, LANES):
            simd.store(self.weights, at, simd.exp(load(self.weights, at) - shift))
        return self.close()

    @helper
    def largest(self) -> float:
        top = simd.spread(-math.inf)
        simd.store(self.weights, self.count, top)
        for at in range(0, self.count, LANES):
            top = simd.maximum(load(self.weights, at), top)
        simd.store(self.weights, self.count, top)
        largest = -math.inf
        for lane in range(LANES):
            largest = max(largest, self.weights[self.count + lane])
        return largest

    @helper
    def draw(self, rng: Generator) -> int:
        left = rng.random() * self.total
        vector = bisect(self.cumulative, 0, len(self.cumulative), left)
        left -= self.cumulative[vector - 1] if vector else 0.0
        last = vector * LANES
        for index in range(vector * LANES, vector * LANES + LANES):
            if self.weights[index] > 0.0:
                left, last = left - self.weights[index], index
                if left < 0.0:
                    break
        return last


def new_urn(count: int) -> Urn:
    width = simd.padded(count)
    return Urn(count=count, weights=np.zeros(width + LANES), cumulative=np.zeros(width // LANES))
