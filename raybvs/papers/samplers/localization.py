"""Stochastic localization: independent draws by denoising, with no Markov chain.

Algorithm 3.1 of Jiang, "From estimation to sampling for Bayesian linear regression with
spike-and-slab prior". It follows dθ = E[β | θ, t] dt + dW, where the posterior is tilted by
exp(θ′β − t‖β‖² / 2). With σ known, that mean is a mixture over models in closed form. The mixture
runs over a set of models found from the lasso's, so the draws are from the posterior restricted
to that set. For an orthogonal design each variable is its own mixture of two, and nothing is lost.
"""

import heapq
import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from raybvs.inference.chains.chain import Arrays, Chain
from raybvs.inference.chains.independent import IndependentSampler
from raybvs.inference.chains.sampler import ChainInputs
from raybvs.inference.lasso import support
from raybvs.inference.moves.pick import by_log_weight
from raybvs.models.problem import Problem
from raybvs.models.scoring import costs
from raybvs.models.scoring.blocks import Block, BlockSweeper, RowCache
from raybvs.models.scoring.draw import Draw, complete_draw, set_variables
from raybvs.models.scoring.evidence import KNOWN_VARIANCE
from raybvs.models.scoring.factor import Subset
from raybvs.models.scoring.gram import entry
from raybvs.models.scoring.scorer import ModelState, log_model_prior
from raybvs.models.scoring.working import build_working_set
from raybvs.papers.samplers.lasso_started import LassoStarted, known_variance
from raybvs.settings import Positive
from raybvs.system.native.arrays import largest
from raybvs.system.native.jit import helper
from raybvs.system.native.logspace import log_sum
from raybvs.system.native.structs import Floats, Floats2D, Ints, Ints2D

# A model is ignored if its log weight is this far below the best one's, or below the total. That is
# a share of 2 in a billion, so a lower value would add work and change next to nothing.
_NEGLIGIBLE = -20.0


class LocalizationChain(Chain):
    """Each iteration follows the process from θ = 0, and gives one independent draw.

    The posterior is a product of mixtures, whose models are described by :func:`_mixtures`.
    """

    variables: Ints  # The variables that are in any of the models.
    bounds: Ints  # Mixture f has the models from `bounds[f]` to `bounds[f + 1]`.
    sizes: Ints  # The size of each model.
    members: Ints2D  # Each model's variables, as positions in `variables`.
    axes: Floats2D  # The eigenvectors of each model's precision matrix, flattened.
    precisions: Floats2D  # The eigenvalues of each model's precision matrix.
    pull: Floats  # X′y / σ² for each of the variables.
    log_prior: Floats  # Each model's log prior, with the normalising constant of its slab.
    times: Floats  # The grid on which the process is discretised.
    variance: float  # σ².

    theta: Floats
    drift: Floats  # E[β | θ, t], as it is summed over the models.
    rotated: Floats2D  # Each model's mean of β, along its own axes.
    log_weights: Floats  # Each model's weight at the present θ and t.
    model: Subset  # The variables of the last draw.
    beta: Floats  # The effects of the last draw.

    @helper
    def tilt(self, mixture: int, time: float) -> float:
        """Set ``log_weights`` and ``rotated`` for a mixture. Returns its log total weight."""
        first, last, width = self.bounds[mixture], self.bounds[mixture + 1], self.members.shape[1]
        for m in range(first, last):
            value, members, axes = self.log_prior[m], self.members[m], self.axes[m]
            for a in range(self.sizes[m]):
                along = 0.0
                for b in range(self.sizes[m]):
                    along += axes[a * width + b] * (self.pull[members[b]] + self.theta[members[b]])
                precision = self.precisions[m, a] + time
                self.rotated[m, a] = along / precision
                value += 0.5 * (along * along / precision - math.log(precision))
            self.log_weights[m] = value
        return log_sum(self.log_weights[first:], last - first)

    @helper
    def add_to_drift(self, m: int, weight: float) -> None:
        """Add to ``drift`` a multiple of model ``m``'s mean, rotated back from its axes."""
        members, axes, width = self.members[m], self.axes[m], self.members.shape[1]
        for a in range(self.sizes[m]):
            for b in range(self.sizes[m]):
                self.drift[members[b]] += weight * axes[a * width + b] * self.rotated[m, a]

    @helper
    def iterate(self, iteration: int, rng: Generator) -> None:
        model, theta, drift, times = self.model, self.theta, self.drift, self.times
        mixtures = len(self.bounds) - 1
        for index in range(len(theta)):
            theta[index] = drift[index] = 0.0
        for now in range(len(times) - 1):
            for mixture in range(mixtures):
                total = self.tilt(mixture, times[now])
                for m in range(self.bounds[mixture], self.bounds[mixture + 1]):
                    if self.log_weights[m] - total > _NEGLIGIBLE:
                        self.add_to_drift(m, math.exp(self.log_weights[m] - total))
            length = times[now + 1] - times[now]
            for index in range(len(theta)):
                theta[index] += length * drift[index] + math.sqrt(length) * rng.standard_normal()
                drift[index] = 0.0
        # What little spread is left at the last time is drawn exactly.
        end = times[len(times) - 1]
        model.size = 0
        for mixture in range(mixtures):
            first, last = self.bounds[mixture], self.bounds[mixture + 1]
            total = self.tilt(mixture, end)
            m = first + by_log_weight(self.log_weights[first:], last - first, total, rng)
            for a in range(self.sizes[m]):
                self.rotated[m, a] += rng.standard_normal() / math.sqrt(self.precisions[m, a] + end)
            self.add_to_drift(m, 1.0)
            for a in range(self.sizes[m]):
                model.active[model.size] = self.variables[self.members[m, a]]
                self.beta[model.size] = drift[self.members[m, a]]
                model.size += 1
        self.count(0.0, 0)
        self.scorer.work += costs.localization(len(times), len(self.members), self.members.shape[1])

    @helper
    def realise(self, draw: Draw, rng: Generator) -> None:
        scorer, model = self.scorer, self.model
        set_variables(draw, model)
        signal = fit = 0.0
        for a in range(model.size):
            i, beta = model.active[a], self.beta[a]
            draw.effect[a] = beta
            fit += beta * (scorer.gram.regression.cross[i] - 0.5 * beta / scorer.prior.g)
            for b in range(model.size):
                signal += beta * self.beta[b] * entry(scorer.gram, i, model.active[b])
        draw.variance = self.variance
        log_prior = log_model_prior(scorer.prior, model)
        draw.log_posterior = (fit - 0.5 * signal) / self.variance + log_prior
        complete_draw(scorer, draw, signal, rng)


def _search(problem: Problem, start: Ints, variance: float, count: int) -> list[tuple[int, ...]]:
    """The best ``count`` models that a best-first walk of single flips meets."""
    prior, plain = problem.prior, problem.likelihood.least_squares
    known = plain.evidence.changed(kind=KNOWN_VARIANCE)
    regression = plain.changed(evidence=known, cross=plain.cross / math.sqrt(variance))
    cache = RowCache(problem.source)
    sweeper = BlockSweeper(problem.source, regression, prior, cache, Block(0, problem.p))
    first = tuple(sorted(start.tolist()))
    scores, frontier = {first: 0.0}, [(0.0, first)]
    for _ in range(count + 2 * len(first)):
        if not frontier:
            break
        _, model = heapq.heappop(frontier)
        active = np.array(model, np.int64)
        sweeper.score(ModelState(active, prior.hyper))
        change = sweeper.scores.log_odds[: problem.p]
        change[active] *= -1
        for j in largest(change, 64).tolist():
            neighbour = tuple(sorted({*model} ^ {j}))
            if neighbour not in scores and change[j] > -np.inf:
                scores[neighbour] = scores[model] + change[j]
                heapq.heappush(frontier, (-scores[neighbour], neighbour))
    best = heapq.nlargest(count, scores, key=lambda model: scores[model])
    return [model for model in best if scores[model] - scores[best[0]] > _NEGLIGIBLE]


def _is_orthogonal(problem: Problem) -> bool:
    """Whether the variables are independent a posteriori, in both the prior and the design."""
    if problem.prior.cap < problem.p or problem.settings.size_prior != "bernoulli":
        return False
    regression, p = problem.likelihood.least_squares, problem.p
    gram = build_working_set(problem.source, regression, np.arange(p)).gram[:, :p]
    norm = gram.diagonal()
    return bool((np.abs(gram - np.diag(norm)) <= 1e-10 * np.sqrt(np.outer(norm, norm))).all())


def _mixtures(problem: Problem, mixtures: list[list[tuple[int, ...]]], variance: float) -> Arrays:
    """The arrays by which :class:`LocalizationChain` describes the models of some mixtures."""
    prior = problem.prior
    models = [model for mixture in mixtures for model in mixture]
    variables = np.array(sorted({j for model in models for j in model}), np.int64)
    gram = build_working_set(problem.source, problem.likelihood.least_squares, variables).gram
    width = max(1, *map(len, models))
    members, precisions = np.zeros((len(models), width), np.int64), np.ones((len(models), width))
    axes, log_prior = np.zeros((len(models), width, width)), np.zeros(len(models))
    for m, model in enumerate(models):
        k, own = len(model), variables.searchsorted(model)
        values, vectors = np.linalg.eigh(gram[np.ix_(own, own)])
        members[m, :k], axes[m, :k, :k] = own, vectors.T
        precisions[m, :k] = (np.maximum(values, 0.0) + 1 / prior.g) / variance
        log_prior[m] = prior.log_size[k] + prior.log_weight[variables[own]].sum()
        log_prior[m] -= 0.5 * k * math.log(prior.g * variance)
    return {
        "variables": variables,
        "bounds": np.cumsum([0, *map(len, mixtures)]),
        "sizes": np.array([len(model) for model in models]),
        "members": members,
        "axes": axes.reshape(len(models), -1),
        "precisions": precisions,
        "pull": problem.likelihood.least_squares.cross[variables] / variance,
        "log_prior": log_prior,
    }


class Localization(LassoStarted, IndependentSampler, frozen=True):
    """The options of stochastic localization, which keeps up to ``models`` models.

    Each time on the grid is ``growth`` times the last. They end at ``horizon`` times the largest
    precision, which is about n / σ².
    """

    sigma: Positive | None = None
    models: Annotated[int, Meta(ge=1, le=100_000)] = 256
    growth: Annotated[float, Meta(ge=1.001, le=2)] = 1.05
    horizon: Annotated[float, Meta(ge=1, le=1e9)] = 100.0

    def is_approximate(self, problem: Problem) -> bool:
        return True

    def prepare(self, problem: Problem, threads: int) -> Arrays:
        shared = super().prepare(problem, threads)
        shared["variance"] = known_variance(problem, self.sigma, shared["lasso"])
        variance = float(shared["variance"][0])
        if _is_orthogonal(problem):
            mixtures: list[list[tuple[int, ...]]] = [[(), (j,)] for j in range(problem.p)]
        else:
            mixtures = [_search(problem, support(problem, shared["lasso"]), variance, self.models)]
        shared |= _mixtures(problem, mixtures, variance)
        # Nothing is learnt until t nears the precision of the most uncertain direction.
        least_norm = problem.likelihood.least_squares.norm[: problem.p].min()
        spread = variance * (problem.prior.g + problem.n / least_norm)
        first, last = 0.05 / spread, self.horizon * shared["precisions"].max()
        steps = max(math.ceil(math.log(last / first) / math.log(self.growth)), 2)
        return shared | {"times": np.append(0.0, np.geomspace(first, last, steps))}

    def chain(self, context: ChainInputs) -> Chain:
        shared: dict[str, Any] = dict(context.tuning.shared)
        del shared["lasso"]
        theta, drift, beta = np.zeros((3, len(shared["variables"])))
        return LocalizationChain(
            scorer=context.scorer,
            model=Subset(active=np.zeros(len(beta), np.int64)),
            variance=shared.pop("variance")[0],
            theta=theta,
            drift=drift,
            rotated=np.zeros(shared["members"].shape),
            log_weights=np.zeros(len(shared["sizes"])),
            beta=beta,
            **shared,
        )
