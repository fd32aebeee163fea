"""--map gives positions to markers that have none."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import raybvs
from tests import problems
from tests.harness import invoke, read
from tests.problems import table

X, Y = problems.wide(n=40, p=8)
NAMES = ["rs0", "1:500", "PZA-1.2", "_m3", "rs4", "rs5", "rs6", "rs7"]
SITES = [(name, 1 + j // 4, 1_250_000 * (j + 1)) for j, name in enumerate(NAMES)]
LISTED = [("other", 3, 5_000_000), *SITES[::-1]]
GAPIT = ("SNP", "Chromosome", "Position")


@pytest.fixture
def data(save):
    rows = ([f"i{i}", *X[i], Y[i]] for i in range(len(Y)))
    return save(table([["taxa", *NAMES, "y"], *rows], ","), "g.csv")


def places(variables):
    return list(zip(variables["chrom"].to_pylist(), variables["pos"].to_pylist(), strict=True))


WANTED = [(str(chrom), pos) for _, chrom, pos in SITES]
MAPS = {
    "gapit": [GAPIT, *LISTED],
    "matrixeqtl": [("snpid", "chr", "pos"), *LISTED],
    "bglr": [("chr", "snp_id", "mbp", "alleles"), *((c, n, p / 1e6, "A;G") for n, c, p in LISTED)],
    "both units": [("Name", "Chr", "Pos (cM)", "bp"), *((n, c, 0.5, p) for n, c, p in LISTED)],
    "map": [(c, n, 0.5, p) for n, c, p in LISTED],
    "short map": [(c, n, p) for n, c, p in LISTED],
    "bim": [(c, n, 0, p, "A", "G") for n, c, p in LISTED],
    "no header": LISTED,
    "pandas floats": [GAPIT, *((n, float(c), float(p)) for n, c, p in LISTED)],
}


@pytest.mark.parametrize("name", MAPS)
def test_each_map_gives_the_same_places(name, data, save):
    dataset = read(data, trait="y", map=save(table(MAPS[name], "\t")))
    assert places(dataset.variables) == WANTED
    assert not dataset.account.warnings


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_names_that_r_has_mangled_are_found(data, save, tmp_path):
    save(table([GAPIT, *LISTED], ","), "m.csv")
    script = "write.csv(read.csv('g.csv'), 'r.csv', row.names=F); write.csv(read.csv('m.csv'), 'n')"
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    variables = read(tmp_path / "r.csv", trait="y", map=tmp_path / "n").variables
    assert variables["variable"][1].as_py() == "X1.500"
    assert places(variables) == WANTED


def test_markers_that_are_absent_or_listed_twice_are_counted(data, save):
    dataset = read(data, trait="y", map=save(table([GAPIT, *SITES[:6], ("rs0", 2, 7000)])))
    assert places(dataset.variables) == [(None, None), *WANTED[1:6], (None, None), (None, None)]
    assert "lacks 2 markers" in dataset.account.warnings[0]
    assert "several places for 1 marker" in dataset.account.warnings[1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("SNP", "Chr", "cM"), *SITES], "only centimorgans"),
        ([GAPIT, *((n, c, p / 1e6) for n, c, p in SITES)], "not a number of bases"),
        ([(c, n, 1.5, 0) for n, c, _ in SITES], "Centimorgans cannot serve"),
        ([("SNP", "Chr", "Mb"), *SITES], "cannot be in megabases"),
        ([GAPIT, ("a", 1, 5000), ("b", 1, 6000)], "names none of the data's markers"),
    ],
)
def test_a_map_that_cannot_serve_is_refused(rows, message, data, save):
    with pytest.raises(raybvs.InputError, match=message):
        read(data, trait="y", map=save(table(rows, "\t")))


def test_small_whole_positions_are_warned_of(data, save):
    path = save(table([GAPIT, *((n, c, p // 250_000) for n, c, p in SITES)]))
    assert "centimorgans" in read(data, trait="y", map=path).account.warnings[0]


def test_runs_and_scans_keep_their_map(data, save, tmp_path):
    given = (data, "--map", save(table([GAPIT, *SITES[:7]]), "gm.txt"), "--workers", 1)
    run, scan, again = (tmp_path / name for name in ("run", "scan", "again"))
    regions = save("chrom\tstart\tend\tname\n2\t1\t20000000\tsecond\n", "regions.tsv")
    for line in (
        ("run", *given, "--trait", "y", "--out", run),
        ("resume", run),
        ("scan", *given, "--traits", "y", "--regions", regions, "--out", scan),
        ("resume", scan),
        ("rerun", scan, "y", "--out", again),
    ):
        outcome = invoke(*line)
        assert outcome.exit_code == 0, outcome.output
    summary = pd.read_csv(again / "summary.tsv", sep="\t").query("status == 'ok'")
    assert summary["pos"].tolist() == [pos for _, _, pos in SITES[4:7]]
    (tmp_path / "gm.txt").unlink()
    assert np.isfinite(raybvs.open_run(run).predict(data)).all()
