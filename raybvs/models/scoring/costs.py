"""What each operation costs, in units of work: about a nanosecond of a typical core.

The lengths of rounds, and the shares of moves and averaging, are set from these and never from a
clock, so that a seed fixes a run. They were fitted to timings. A wrong one costs speed only, but
any change alters a seed's bits. ``size`` is the model's, and ``n`` counts individuals.
"""

from raybvs.system.native.jit import inline
from raybvs.system.native.structs import Floats, Ints

INCLUSION_ODDS = 60.0
SWAP_PROPOSAL = 40.0
MERGE_CHOICE = 5.0  # For each active variable.
PAIR_CHOICE = 20.0  # For each active variable.
MIXED_ENTRY = 3.0  # An entry of the working set's Gram matrix, at a background's level.
WEIGHING = 2.0  # For each variable of a sweep from which an addition is drawn.

# The book-keeping of one iteration, apart from its scores.
ADS_STEP = 60.0
LIT_STEP = 200.0
TGS_STEP = 20.0
TGS_RATE = 60.0  # For each rate.
SUBSET_RATE = 40.0
PSEUDO_PRIOR_VISIT = 4.0  # For each coordinate and individual.
POLYA_GAMMA = 100.0


def column_product(stored_bytes: int, has_missing: bool) -> float:
    return stored_bytes * (0.12 if has_missing else 0.06)


@inline
def rotated_entry(n: int, rotations: int) -> float:
    """Under a background, if it first had to rotate some columns."""
    return 20.0 + n * (0.2 + 0.2 * n * rotations)


def rotated_row_entry(n: int) -> float:
    return 20.0 + 0.25 * n


def gram_entry(product: float, covariates: int, weights: int) -> float:
    """An inner product, and its corrections."""
    return 6.0 + covariates + product + 0.4 * weights


def residual_product(n: int) -> float:
    """With one column, or adding that to the residual."""
    return 100.0 + 0.1 * n


def region_step(count: Ints, size: Floats, components: int) -> Floats:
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
    return 30.0 + size * (3.0 + 0.1 * size)


@inline
def remove(size: int) -> float:
    return 60.0 + size * (4.0 + 0.2 * size)


@inline
def conjugate_draw(size: int) -> float:
    return 200.0 + 30.0 * size


@inline
def fresh_sweep(count: int, size: int) -> float:
    return count * (4.0 + 0.03 * size**2)


@inline
def rank_one_sweep(count: int, size: int) -> float:
    return count * (4.0 + 0.2 * size)


@inline
def delegated_sweep(new_rows: int, count: int, entry: float) -> float:
    """On top of the sweep itself. Half of its new Gram rows are taken to be cached."""
    return 30_000.0 + 0.5 * new_rows * count * entry


@inline
def conditionals(count: int, size: int) -> float:
    """The conditional probabilities of ``count`` variables."""
    return count * (10.0 + 0.03 * size**2)


@inline
def cluster_conditionals(count: int, size: int) -> float:
    """The same for a cluster that holds an active variable."""
    return 150.0 + count * (8.0 + 0.2 * size) + 0.1 * size**2


@inline
def neighbourhood(count: int, size: int) -> float:
    return 100.0 + 10.0 * size + 40.0 * count


@inline
def informed_addition(count: int, chunks: int) -> float:
    return 100.0 + 4.0 * count + 10.0 * chunks


@inline
def newton_step(n: int, dimension: int) -> float:
    return n * (5.0 + dimension * (0.5 + 0.06 * dimension))


@inline
def line(n: int, dimension: int) -> float:
    """Finding how the linear predictor changes with one more effect."""
    return 100.0 + n * (0.5 + 0.15 * dimension)


@inline
def node(n: int) -> float:
    """The likelihood at one point of that line."""
    return 100.0 + 3.0 * n


def line_survey(p: int, n: int, fixed: int) -> float:
    return p * (300.0 + n * (5.0 + 0.15 * fixed))


@inline
def langevin_step(n: int, dimension: int) -> float:
    return n * (10.0 + dimension)


@inline
def localization(times: int, models: int, width: int) -> float:
    return times * (models * width) * (10.0 + width)


@inline
def spike_slab_step(n: int, dimension: int, visits: int, block: int, latent: float) -> float:
    """``latent`` is the cost of one individual's weight."""
    return newton_step(n, dimension) + n * (latent + visits * (0.6 + 0.1 * block)) + 100.0 * visits
