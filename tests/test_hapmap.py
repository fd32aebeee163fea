"""HapMap as TASSEL and GAPIT write it."""

import numpy as np
import pytest

from tests.harness import read, values_of
from tests.problems import table

TASSEL = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
IDS = [f"i{i}" for i in range(12)]
PHENO = table([["IID", "y"], *((name, i**2 / 7) for i, name in enumerate(IDS))], "\t")
# Each individual's call, as an index into a marker's four spellings.
KINDS = [0, 0, 1, 2, 0, 3, 0, 1, 0, 2, 0, 0]


def values(markers, save, top=TASSEL):
    """Read markers, each of which is its alleles and then its four spellings."""
    headings = top.split()
    rows = []
    for j, marker in enumerate(markers):
        alleles, *spellings = marker.split()
        notes = [f"m{j}", alleles, 1, 1000 + j, "+", "v1", "lab", "NA", "NA", "set1", "NA"]
        rows.append([*notes[: len(headings)], *(spellings[kind] for kind in KINDS)])
    path = save(table([[*headings, *IDS], *rows], "\t"), "g.hmp.txt")
    dataset = read(path, pheno=save(PHENO))
    assert dataset.variables["pos"].to_pylist() == [1000 + j for j in range(len(markers))]
    return values_of(dataset).T


def expected(*copies):
    counts = np.array([*copies, np.nan])[KINDS]
    return np.where(np.isnan(counts), np.nanmean(counts), counts)


@pytest.mark.parametrize(
    "markers",
    [
        ["+/- ++ +- -- NN", "A/- AA A- -- NN", "A/G AA AG GG --", "A/G AA AG GG XX"],
        ["+/- + 0 - N", "A/- A 0 - N", "A/G A R G -", "A/G A R G X", "C/T C Y T 0"],
        ["NA ++ +- -- NN", "NA AA AG GG --", "NA XX XY YY --", "NA AA AG GG XX", "A/G TT TC CC --"],
    ],
)
def test_the_alleles_of_a_marker_decide_whether_a_symbol_is_missing(markers, save):
    np.testing.assert_allclose(
        values(markers, save), [expected(0, 1, 2)] * len(markers), atol=1e-12
    )


def test_inbred_lines_keep_their_deletions(save):
    found = values(["+/- ++ ++ -- NN", "A/- AA AA -- NN"], save)
    np.testing.assert_allclose(found, [expected(0, 0, 2)] * 2, atol=1e-12)


@pytest.mark.parametrize(
    "top",
    [
        "rs alleles chrom pos strand assembly center protLSID assayLSID panel QCcode",
        "rs. alleles chrom pos strand assembly. center protLSID assayLSID panelLSID QCcode",
        "SNP_ID allele chr position a b c d e f g",
        "rs alleles chrom pos",
        "rs alleles chrom pos strand",
    ],
)
def test_annotations_are_known_by_place_unless_some_were_deleted(top, save):
    np.testing.assert_allclose(
        values(["A/G AA AG GG NN"] * 2, save, top), [expected(0, 1, 2)] * 2, atol=1e-12
    )
