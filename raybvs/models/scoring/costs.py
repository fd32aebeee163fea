"""What each operation costs, in units of work: about a nanosecond of a typical core.

The lengths of rounds, and the shares of moves and averaging, are set from these and never from a
clock, so that a seed fixes a run. They were fitted to timings. A wrong one costs speed only, but
any change alters a seed's bits. ``size`` is the model's, and ``n`` counts individuals.
"""

from raybvs.system.native.jit import inline
from raybvs.system.native.structs import Floats, Ints

INCLUSION_ODDS = 60.0  # Scoring the deletion of an active variable.
SWAP_PROPOSAL = 40.0  # Choosing a partner to swap with.
MERGE_CHOICE = 5.0  # Choosing variables to merge, for each active variable.
PAIR_CHOICE = 20.0  # Choosing a pair to move, for each active variable.
MIXED_ENTRY = 3.0  # An entry of the working set's Gram matrix, at a background's level.
WEIGHING = 2.0  # Weighing one variable of a sweep from which an addition is drawn.

# The book-keeping of one iteration, apart from its scores.
ADS_STEP = 60.0
LIT_STEP = 200.0
TGS_STEP = 20.0
TGS_RATE = 60.0  # One flip rate of tempered Gibbs sampling.
SUBSET_RATE = 40.0  # One variable's flip rate in subset wTGS.
PSEUDO_PRIOR_VISIT = 4.0  # A visit to one coordinate, for each individual.
POLYA_GAMMA = 100.0  # Drawing one individual's Pólya-gamma weight.


def column_product(stored_bytes: int, has_missing: bool) -> float:
    """The raw product of two columns, each of which takes ``stored_bytes``."""
    return stored_bytes * (0.12 if has_missing else 0.06)


@inline
def rotated_entry(n: int, rotations: int) -> float:
    """A Gram entry under a background, after some passes over the eigenvectors."""
    return 20.0 + n * (0.2 + 0.2 * n * rotations)


def rotated_row_entry(n: int) -> float:
    """One entry of a whole Gram row under a background."""
    return 20.0 + 0.25 * n


def gram_entry(product: float, covariates: int, weights: int) -> float:
    """A Gram entry: the raw ``product``, and its corrections for covariates and weights."""
    return 6.0 + covariates + product + 0.4 * weights


def residual_product(n: int) -> float:
    """Multiplying the residual by one column, or adding a column to it."""
    return 100.0 + 0.1 * n


def region_step(count: Ints, size: Floats, components: int) -> Floats:
    """A step of the regional sampler in each region, of ``count`` variables and ``size`` active."""
    return 150.0 + 30.0 * size + (count + 4.0) * (1.0 + 3.0 * components + 0.2 * size**2)


def survey(p: int, size: float, entry: float) -> float:
    """A sweep over all variables, with a Gram row or so to compute."""
    return p * (8.0 + 0.03 * size**2 + entry)


@inline
def consider(size: int) -> float:
    """Scoring an addition, given its Gram entries."""
    return 80.0 + size * (3.0 + 0.1 * size)


@inline
def append(size: int) -> float:
    """Adding a variable that has been scored to the factor."""
    return 30.0 + size * (3.0 + 0.1 * size)


@inline
def remove(size: int) -> float:
    """Deleting a variable from the factor."""
    return 60.0 + size * (4.0 + 0.2 * size)


@inline
def conjugate_draw(size: int) -> float:
    """Drawing σ² and the effects of a linear model."""
    return 200.0 + 30.0 * size


@inline
def fresh_sweep(count: int, size: int) -> float:
    """Scoring ``count`` variables afresh, given the model's Gram rows."""
    return count * (4.0 + 0.03 * size**2)


@inline
def rank_one_sweep(count: int, size: int) -> float:
    """Updating the scores of ``count`` variables after one flip."""
    return count * (4.0 + 0.2 * size)


@inline
def delegated_sweep(new_rows: int, count: int, entry: float) -> float:
    """The extra cost of handing a sweep to others. Half its new Gram rows count as cached."""
    return 30_000.0 + 0.5 * new_rows * count * entry


@inline
def conditionals(count: int, size: int) -> float:
    """The conditional probabilities of ``count`` variables."""
    return count * (10.0 + 0.03 * size**2)


@inline
def cluster_conditionals(count: int, size: int) -> float:
    """The conditional probabilities in a cluster of ``count`` that holds an active variable."""
    return 150.0 + count * (8.0 + 0.2 * size) + 0.1 * size**2


@inline
def neighbourhood(count: int, size: int) -> float:
    """Drawing a neighbourhood of ``count`` variables."""
    return 100.0 + 10.0 * size + 40.0 * count


@inline
def informed_addition(count: int, chunks: int) -> float:
    """Drawing one of the ``chunks``, and then one of its ``count`` variables."""
    return 100.0 + 4.0 * count + 10.0 * chunks


@inline
def newton_step(n: int, dimension: int) -> float:
    """One step of Newton's method on ``dimension`` coefficients."""
    return n * (5.0 + dimension * (0.5 + 0.06 * dimension))


@inline
def line(n: int, dimension: int) -> float:
    """Finding how the linear predictor changes with one more effect."""
    return 100.0 + n * (0.5 + 0.15 * dimension)


@inline
def node(n: int) -> float:
    """The likelihood at one value of an added variable's effect."""
    return 100.0 + 3.0 * n


def line_survey(p: int, n: int, fixed: int) -> float:
    """A survey of all p variables for a binary or count trait."""
    return p * (300.0 + n * (5.0 + 0.15 * fixed))


@inline
def langevin_step(n: int, dimension: int) -> float:
    """One Langevin update of ``dimension`` coefficients."""
    return n * (10.0 + dimension)


@inline
def localization(times: int, models: int, width: int) -> float:
    """A path of stochastic localization, which weighs every model at each of its times."""
    return times * (models * width) * (10.0 + width)


@inline
def spike_slab_step(n: int, dimension: int, visits: int, block: int, latent: float) -> float:
    """An iteration of spike-and-slab Gibbs, where one individual's weight costs ``latent``."""
    return newton_step(n, dimension) + n * (latent + visits * (0.6 + 0.1 * block)) + 100.0 * visits
