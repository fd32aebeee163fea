"""Kinship matrices in every format give one matrix, or a message that names the fault."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import raybvs
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs
from tests import oracle, problems

N = 12
X, Y = problems.wide(n=N, p=40)
K = oracle.genomic_kinship(X)
IDS = [f"i{i}" for i in range(N)]
# The files list the individuals in another order, with a stranger among them.
ORDER = np.random.default_rng(0).permutation(N + 1)
NAMES = [[*IDS, "stranger"][i] for i in ORDER]
LISTED = np.pad(K, (0, 1), constant_values=0.1)[np.ix_(ORDER, ORDER)]
PAIRS = "".join(f"f{name[1:]} {name}\n" for name in NAMES)


def text(rows, delimiter="\t"):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def triangle(matrix):
    return [row[: i + 1] for i, row in enumerate(matrix)]


def labelled(matrix, names=NAMES, corner=("id",)):
    return [[*corner, *names], *([name, *row] for name, row in zip(names, matrix, strict=True))]


FILES = {
    "gemma": {"k.cXX.txt": text(K)},
    "gcta": {
        "k.grm.bin": np.concatenate(triangle(LISTED)).astype("<f4").tobytes(),
        "k.grm.id": PAIRS,
    },
    "plink triangle": {"k.rel": text(triangle(LISTED)), "k.rel.id": PAIRS},
    "plink square": {"k.rel": text(LISTED), "k.rel.id": "#IID\n" + text(zip(NAMES))},
    "plink square0": {"k.rel": text(np.tril(LISTED)), "k.rel.id": "#FID\tIID\n" + PAIRS},
    "plink gz": {"k.rel.gz": gzip.compress(text(LISTED).encode()), "k.rel.id": PAIRS},
    "plink binary": {"k.rel.bin": LISTED.tobytes(), "k.rel.id": PAIRS},
    "csv": {"k.csv": text(labelled(LISTED, corner=("",)), ",")},
    "R": {"k.txt": text(labelled(LISTED, [f'"{name}"' for name in NAMES], ()), " ")},
    "header only": {"k.tsv": text([NAMES, *LISTED])},
    "row names only": {"k.tsv": text(labelled(LISTED)[1:])},
    "columns in another order": {"k.tsv": text([row[0], *row[:0:-1]] for row in labelled(LISTED))},
}


def read(files, folder, iids=IDS):
    """The last individual has no trait, and so is cut from the matrix."""
    study = problems.write_plink(folder / "study", X, np.r_[Y[:-1], np.nan])
    fam = folder / "study.fam"
    fam.write_text(
        text(
            [*row.split()[:1], iid, *row.split()[2:]]
            for iid, row in zip(iids, fam.read_text().splitlines(), strict=True)
        )
    )
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    inputs = Inputs(data=(study,), kinship=str(folder / next(iter(files))))
    return load(inputs, Objects(), Gaussian, background=True).kinship.values


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_same_matrix(name, tmp_path):
    np.testing.assert_allclose(read(FILES[name], tmp_path), K[:-1, :-1], atol=1e-6)


@pytest.mark.parametrize("form", ["corner", "no corner", "header only"])
def test_ids_may_be_numbers(form, tmp_path):
    rows = labelled(LISTED, (101 + ORDER).tolist(), ("id",) if form == "corner" else ("",))
    rows = [row[1:] for row in rows] if form == "header only" else rows
    found = read({"k.csv": text(rows, ",")}, tmp_path, [str(101 + i) for i in range(N)])
    np.testing.assert_allclose(found, K[:-1, :-1])


def test_arrays_are_in_order_and_pandas_tables_are_joined(tmp_path):
    np.save(tmp_path / "k.npy", K)
    frame = pd.DataFrame(LISTED, NAMES, NAMES)[sorted(NAMES)]
    data = pd.DataFrame(X[:, :3], IDS), Y
    results = [
        raybvs.fit(*data, kinship=given, max_size=3).pip for given in (K, tmp_path / "k.npy", frame)
    ]
    np.testing.assert_allclose(results[1:], [results[0]] * 2)


def changed(i, j, value):
    matrix = K.copy()
    matrix[i, j] = value
    return matrix


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"k.txt": text(changed(2, 5, 0.9))},
            "not symmetric: it has 0.9 for the individuals 'f2 i2' and 'f5 i5'",
        ),
        (
            {"k.txt": text(changed(2, 5, np.nan))},
            "no value for the individuals 'f2 i2' and 'f5 i5'",
        ),
        ({"k.txt": text(K[:8, :8])}, "has 8 rows but .* has 12 individuals"),
        ({"k.txt": text(K[:5])}, "5 rows of 12 fields, and the matrix must be square"),
        (
            {"k.txt": text(labelled(K[1:, 1:], IDS[1:]))},
            "lacks 1 of the 11 analysed individuals, such as 'f0 i0'",
        ),
        (
            {"k.txt": text([["id", *IDS[:-1], "other"], *labelled(K, IDS)[1:]])},
            "columns are not those of its rows",
        ),
        ({"k.txt": text([["#DIV/0!", *K[0, 1:]], *K[1:]])}, "header, as it has '#DIV/0!'"),
        ({"k.txt": text([*row, 7] for row in labelled(LISTED))}, "column 2 holds entries"),
        ({"k.grm.bin": bytes(40), "k.grm.id": PAIRS}, "does not fit the 13 rows"),
        ({"k.grm.bin": bytes(40)}, "k.grm.id does not exist"),
        (
            {"k.rel": text(triangle(LISTED)[:-1]), "k.rel.id": PAIRS},
            "12 rows, where 13 were expected",
        ),
    ],
)
def test_a_faulty_file_is_refused_by_cause(files, message, tmp_path):
    with pytest.raises(raybvs.InputError, match=message):
        read(files, tmp_path)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(N) + 3 * (np.eye(N, k=1) + np.eye(N, k=-1)), "not positive semi-definite"),
        (1 - np.eye(N), "If it holds distances"),
        (np.ones((N, N)), "is not a kinship matrix"),
        (np.ones(N), "must be a square matrix"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, message, tmp_path):
    with pytest.raises(raybvs.InputError, match=message):
        raybvs.fit(X, Y, kinship=matrix, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--make-rel", "k.rel"),
        ("--make-rel square", "k.rel"),
        ("--make-rel bin4", "k.rel.bin"),
        ("--make-grm-bin", "k"),
    ],
)
def test_plink2s_own_files_give_what_the_genotypes_do(flags, name, tmp_path):
    X, y = problems.families(n=60, p=300)
    study = problems.write_plink(tmp_path / "study", X, y)
    subprocess.run(
        ["plink2", "--bfile", study, *flags.split(), "--out", tmp_path / "k"],
        check=True,
        capture_output=True,
    )
    frequency = X.mean(axis=0) / 2
    scaled = (X - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    inputs = Inputs(data=(study,), kinship=str(tmp_path / name))
    found = load(inputs, Objects(), Gaussian, background=True).kinship.values
    np.testing.assert_allclose(found, scaled @ scaled.T / 300, atol=1e-4)
