"""The linear mixed model: a Gaussian trait with a polygenic background, u ~ N(0, λσ²K)."""

import numpy as np

from raybvs.data.design import Design
from raybvs.data.kinship.spectrum import Progress, Spectrum
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.matrix import Matrix
from raybvs.models.likelihood import Joint
from raybvs.models.linear import rotation as rotating
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.linear.rotation import Rotation, rotate_columns, terms_of
from raybvs.models.scoring.background import SHARE, Background
from raybvs.settings import Settings
from raybvs.system.native.arrays import largest, pad
from raybvs.system.native.structs import Floats, Ints

# The most variables in the working set. It is half the usual number, because under a background
# each entry of the Gram matrix takes eight times the memory.
LARGEST_WORKING_SET = 1024
# The factor by which unlikely variables are proposed less often when not every column is stored
# rotated. Scoring such a variable takes O(n²), but a smaller factor is slower to find one.
_COSTLY_EXPLORATION = 0.1


class Mixed(Gaussian):
    """The Gaussian likelihood with a background, whose share h of the variance lies on a grid.

    :mod:`raybvs.models.scoring.background` explains the levels, the terms and the rotation.
    """

    moves_pairs = False
    weak_ld = True  # The background leaves only the LD that does not go with kinship.

    def __init__(
        self,
        design: Design,
        settings: Settings,
        rotation: Rotation,
        threads: int,
        progress: Progress,
    ) -> None:
        super().__init__(design, settings)
        self.background = background = self._background(rotation, threads, progress)
        typical = background.mixing[background.typical]
        evidence, weights = self.least_squares.evidence, background.weights
        half_log_det = 0.5 * np.log(weights[:, : self.freedom]).sum(axis=1)
        evidence = evidence.changed(
            level_totals=weights @ background.trait**2 + (evidence.total - self.freedom),
            level_weights=rotation.log_prior + half_log_det,
        )
        self.least_squares = self.least_squares.changed(
            evidence=evidence,
            norm=pad(background.norm @ typical),
            cross=pad(background.cross @ typical),
            background=background,
        )
        self.largest_working_set = LARGEST_WORKING_SET
        if len(background.stored) < self.matrix.p:
            self.exploration = _COSTLY_EXPLORATION

    def hyperparameters(self) -> dict[str, float]:
        return {"background_share": float(self.background.shares[self.background.typical])}

    def explored_at(self, hyper: Floats) -> Floats:
        """Where Gram rows are costly, survey at the typical h alone, so that they stay cached."""
        background, explored = self.background, hyper.copy()
        if len(background.stored) < self.matrix.p:
            explored[SHARE] = background.shares[background.typical]
        return explored

    def _background(self, rotation: Rotation, threads: int, progress: Progress) -> Background:
        """Rotate and store the likeliest columns, and put the terms in the samplers' units."""
        spectrum, p, scale = rotation.spectrum, self.matrix.p, self.least_squares.scale[:, None]
        trait = rotating.rotate_vector(spectrum, self.trait.residual)
        norm, cross, chosen = rotation.norm.copy(), rotation.cross.copy(), np.arange(p)
        if p > (most := rotating.stored_count(spectrum)):
            typical = rotation.mixing[rotation.typical]
            chosen = np.sort(largest(np.square(cross @ typical) / (norm @ typical), most))
        stored = np.empty((len(chosen), len(trait)), np.float32)
        row = np.full(p, -1, np.int32)
        row[chosen] = np.arange(len(chosen))

        def store(part: slice) -> None:
            variables = chosen[part]
            stored[part] = rotate_columns(self.matrix, spectrum, variables)
            norm[variables], cross[variables] = terms_of(stored[part], trait, rotation.basis)

        rotating.in_blocks(len(chosen), store, threads, progress)
        return Background(
            typical=rotation.typical,
            shares=rotation.shares,
            mixing=rotation.mixing,
            weights=rotation.mixing @ rotation.basis.T,
            fixed_spread=np.array([_fixed_spread(spectrum, share) for share in rotation.shares]),
            basis=rotation.basis,
            norm=norm * scale**2,
            cross=cross * (scale / self.unit),
            trait=trait / self.unit,
            coupling=pad(spectrum.coupling),
            eigenvectors=spectrum.eigenvectors,
            stored=stored,
            row=row,
        )

    def mean_fixed_effects(self, beta: Floats, draws: Joint) -> Floats:
        explained = self.background.coupling @ self._solved_residual(draws)
        correction = self._uncentred(explained[None], np.zeros(1))[0]
        return super().mean_fixed_effects(beta, draws) - correction

    def background_effects(self, genome: Matrix, draws: Joint, threads: int) -> Floats:
        """The mean background as effects b of K's variables, in users' units: E[u] = Kα = Xb."""
        solved, vectors = self._solved_residual(draws)[: self.freedom], self.background.eigenvectors
        parts = (solved[rows] @ vectors[rows, : self.n] for rows in batches(self.freedom, self.n))
        alpha = np.sum(list(parts), axis=0) * self.unit
        products = genome.multiply(alpha[None], threads)[:, 0]
        return products * (self.n - 1) / genome.sum_of_squares / genome.p

    def _solved_residual(self, draws: Joint) -> Floats:
        """The mean over draws of λW(y − Xβ) in the rotated basis, where W = (I + λK)⁻¹."""
        background, used = self.background, draws.variables >= 0
        levels = background.shares.searchsorted(draws.hyper[:, SHARE])
        variables, place = np.unique(draws.variables[used], return_inverse=True)
        of_draw = np.nonzero(used)[0]
        effects = np.zeros((len(background.shares), len(variables)))
        weighted = draws.beta[used] * draws.weight[of_draw] / self.unit
        np.add.at(effects, (levels[of_draw], place), weighted)
        signals = np.zeros((len(effects), self.n))
        for part in batches(len(variables), self.n):
            signals += effects[:, part] @ self.matrix.dense(variables[part])
        rotated = pad(signals.astype(np.float32) @ background.eigenvectors[:, : self.n].T)
        level_mass = np.bincount(levels, draws.weight, len(effects))
        residuals = np.outer(level_mass, background.trait) - rotated
        return background.shares / (1 - background.shares) @ (background.weights * residuals)

    def marginal_scores(self, variables: Ints, draws: Joint) -> Floats:
        """Each variable's χ² statistic when it is tested alone, at the posterior mean of h."""
        background, share = self.background, draws.weight @ draws.hyper[:, SHARE]
        level = np.abs(background.shares - share).argmin()
        norm = background.norm[variables] @ background.mixing[level]
        cross = background.cross[variables] @ background.mixing[level]
        return self._chi_square(cross**2 / norm / (background.weights[level] @ background.trait**2))


def _fixed_spread(spectrum: Spectrum, share: float) -> Floats:
    """A square root of the fixed effects' covariance over σ² at one share h, flattened.

    That covariance is Q′VQ − Q′VU (U′VU)⁻¹ U′VQ, where V = I + λK, Q is the covariates' orthonormal
    basis and U holds the eigenvectors.
    """
    ratio, coupling = share / (1 - share), spectrum.coupling
    taken = coupling * (ratio**2 / (1 + ratio * spectrum.eigenvalues)) @ coupling.T
    values, vectors = np.linalg.eigh(ratio * spectrum.covariate_kinship - taken)
    return (vectors * np.sqrt(1 + np.maximum(values, 0.0))).ravel()
