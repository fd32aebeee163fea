"""A new source or likelihood needs no change to the engine, and analyses can share a team."""

import numpy as np
import pytest

import raybvs
from raybvs.analysis.build import Specification, build
from raybvs.data.load import join, read_variables
from raybvs.data.matrices.storage import Storage
from raybvs.data.matrices.table import CorrelationTable
from raybvs.data.study import Objects, Study
from raybvs.data.traits.phenotype import read_phenotype
from raybvs.inference.analysis import Analysis
from raybvs.inference.rounds.pool import Job
from raybvs.inference.samplers import build_sampler
from raybvs.jobs.execution.team import open_team
from raybvs.models.families import FAMILIES
from raybvs.models.likelihood import Likelihood
from raybvs.models.linear.gaussian import Gaussian
from raybvs.models.problem import new_problem
from raybvs.models.scoring.evidence import Evidence
from raybvs.models.scoring.gram import Regression
from raybvs.settings import Goal, Inputs, Resources, Settings
from raybvs.system.native.arrays import pad
from raybvs.system.store.folder import open_folder
from raybvs.system.store.lease import Lease
from tests import oracle, problems
from tests.harness import short_runs

X, Y, _ = problems.awkward()
SIGMA = 1.3
GOAL = Goal(precision=0.003)


class Sufficient(Likelihood):
    """X′y, with σ known."""

    name, linear = "sufficient", True

    def __init__(self, source, cross):
        self.source, self.unit = source, SIGMA
        self.least_squares = Regression(
            version=0,
            evidence=Evidence(freedom=source.n - 1),
            scale=np.ones(source.p),
            loadings=np.zeros((source.p, 0)),
            norm=pad(source.storage.blocks[0].diagonal()),
            cross=pad(cross / SIGMA),
            basis_cross=np.zeros(1),
            basis_to_fixed=np.eye(1),
            weights=np.zeros(0),
        )

    def user_fixed_effects(self, fixed, variables, beta):
        return fixed


def run_on(team, analysis, path, goal):
    folder = open_folder(path)
    with Lease(folder):
        host = team.host(Job(analysis, folder), None)
        while not host.step(goal).done:
            pass
        return host.outcome(goal).estimates


@pytest.mark.parametrize(
    ("name", "options"), [("parni", {"working_set": 4}), ("wtgs", {}), ("exact", {})]
)
def test_a_table_of_inner_products_is_a_source(name, options, tmp_path):
    scaled, sd = oracle.standardised(X)
    source = CorrelationTable(*X.shape, Storage([scaled.T @ scaled]))
    problem = new_problem(Sufficient(source, scaled.T @ Y), Settings(), np.ones(9), np.arange(9))
    with open_team(source.storage, Resources(), print) as team:
        found = run_on(
            team, Analysis(problem, build_sampler(name, options, "gaussian")), tmp_path, GOAL
        )
    exact = oracle.linear(X, Y, sigma=SIGMA)
    np.testing.assert_allclose(found.pip, exact.pip, atol=0.012)
    np.testing.assert_allclose(found.beta / sd, exact.beta, atol=0.015)


def test_a_family_is_one_class_and_one_entry(tmp_path, monkeypatch):
    class KnownNoise(Gaussian):
        name = "known"

        def _evidence(self, settings):
            return Evidence(freedom=self.freedom)

        def _unit(self):
            return SIGMA

        def hyperparameters(self):
            return {"sigma": SIGMA}

    monkeypatch.setitem(FAMILIES, "known", KnownNoise)
    raybvs.fit(X, Y, family="known", sampler="parni", out=tmp_path, options={"working_set": 4})
    result = raybvs.resume(tmp_path, precision=GOAL.precision)
    np.testing.assert_allclose(result.pip, oracle.linear(X, Y, sigma=SIGMA).pip, atol=0.012)
    assert (raybvs.open_run(tmp_path).to_arviz().posterior["sigma"] == SIGMA).all()


def share_a_team(resources, path):
    """Two traits of variables that are read once, each of which its own run must match."""
    X, y = problems.wide(p=300)
    X[:, 9] = np.nan_to_num(X[:, 9])
    objects = [Objects(X, y), Objects(X, y[::-1], X[:, 9])]  # The second leaves a variable out.
    studies, goal = [Study.open(Inputs(), given) for given in objects], Goal(iterations=500)
    phenotypes = [read_phenotype(study, Gaussian) for study in studies]
    variables = read_variables(studies[0], phenotypes[0].adjustment.used, 1)
    spec = Specification(Settings(sampler="parni"))
    with open_team(variables.matrix.storage, resources, print) as team:
        for index, (study, phenotype) in enumerate(zip(studies, phenotypes, strict=True)):
            dataset = join(variables, phenotype, study.remarks, 1)
            design = dataset.design
            assert (
                design.matrix.storage is variables.matrix.storage and design.matrix.p == 300 - index
            )
            found = run_on(team, build(spec, dataset), f"{path}/{index}", goal)
            alone = raybvs.fit(
                X,
                study.objects.y,
                covariates=study.objects.covariates,
                sampler="parni",
                iterations=500,
            )
            assert found.pip.tolist() == alone.pip[design.kept].tolist()
            yield team


@short_runs
def test_analyses_share_a_source_and_a_team(tmp_path):
    assert len(list(share_a_team(Resources(), tmp_path))) == 2
