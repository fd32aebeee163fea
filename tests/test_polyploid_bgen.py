"""A polyploid BGEN file gives its counts of the second allele."""

import numpy as np
import pytest

from tests.harness import read, values_of
from tests.problems import table
from tests.test_formats import imputed


@pytest.mark.parametrize("phased", [False, True])
def test_tetraploids_are_counted(phased, tmp_path, save):
    bgen = pytest.importorskip("bgen")
    rng = np.random.default_rng(0)
    ids = [f"i{i}" for i in range(30)]
    haplotypes = rng.integers(2, size=(8, 30, 4))
    counts = haplotypes.sum(axis=2).astype(float)
    with bgen.BgenWriter(tmp_path / "g.bgen", 30, ids) as file:
        for j, alleles in enumerate(haplotypes):
            chances = np.eye(2)[alleles].reshape(30, 8) if phased else np.eye(5)[alleles.sum(1)]
            chances[j], counts[j, j] = np.nan, np.nan
            file.add_variant(
                f"v{j}", f"rs{j}", "1", j + 1, ["A", "G"], chances, ploidy=4, phased=phased
            )
    pheno = save(table([["IID", "y"], *zip(ids, rng.normal(size=30), strict=True)]))
    dataset = read(tmp_path / "g.bgen", pheno=pheno)
    np.testing.assert_allclose(values_of(dataset), imputed(counts.T), atol=1e-6)
    np.testing.assert_allclose(dataset.variables["frequency"], np.nanmean(counts, axis=1) / 4)
    assert not dataset.account.warnings
