"""A dry run shows each file's format, its columns' roles, and two rows as they were read."""

import numpy as np

from tests import problems
from tests.test_cli import invoke
from tests.test_summary_checks import GWAS, X, Z


def test_a_table_with_its_traits_and_regions(save):
    calls = "".join(f"m{j},1,{j + 1}00,0,1,2,{j % 3},1,NA\n" for j in range(3))
    data = save("snp,chr,pos,a,b,c,d,e,f\n" + calls, "g.csv")
    rows = "".join(f"{who};{k},5;{k * k};x\n" for k, who in enumerate("fedcba"))
    pheno = save("Taxa;yield;age;plot\n" + rows, "y.csv")
    regions = save("locus end chr start\nL1 250 1 50\n", "r.txt")
    flags = "--pheno", pheno, "--trait", "yield", "--covariates", "age", "--dry-run"
    for command in (["run"], ["scan", "--regions", regions]):
        shown = invoke(*command, data, *flags).stdout
        assert (
            "snp = ID; chr = chromosome; pos = position; a to f (6 columns) = individual" in shown
        )
        assert "ID = m1, chromosome = 1, position = 200; a = 0, b = 1, c = 2, d = 1" in shown
        assert "text with semicolons, decimal commas and a header" in shown
        assert "Taxa = individual's ID; yield = trait; age = covariate; plot = not used" in shown
        assert "e: yield = 1.5, age = 1" in shown
    assert "locus = name; end = end; chr = chrom; start = start" in shown
    assert "region = 1:50-250, name = L1" in shown


def test_summary_statistics_and_their_ld(save, tmp_path):
    path = save(GWAS.assign(info=1).to_csv(index=False), "gwas.csv")
    np.save(tmp_path / "ld.npy", np.corrcoef(X.T))
    for data, words in (
        ([problems.write_plink(tmp_path / "set", X)], "PLINK 1"),
        ([tmp_path / "ld.npy", "--panel-size", 400], "a NumPy array"),
    ):
        shown = invoke("run", *data, "--sumstats", path, "--dry-run").stdout
        assert words in shown and "ea = effect_allele" in shown and "info = not used" in shown
        assert f"counted allele = A, other allele = G, z = {Z[1]:.6g}" in shown
