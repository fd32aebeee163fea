"""Kinship matrices in every format give one matrix, or a message that names the fault."""

import gzip
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import raybvs
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs
from tests import oracle, problems
from tests.harness import invoke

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


def layouts(matrix, names):
    """The files of one matrix in every layout that has IDs. The first of each set is given."""
    ids = text((f"f{name[1:]}", name) for name in names)
    lower = [(i, j, matrix[i, j]) for i in range(len(names)) for j in range(i + 1)]
    numbered = text((i + 1, j + 1, 40, value) for i, j, value in lower)
    named = [(names[i], names[j], value) for i, j, value in lower]
    both_ways = named + [(second, first, value) for first, second, value in named]
    packed = np.concatenate(triangle(matrix))
    tassel = f"##Matrix_Type=Centered_IBS\n{len(names)}\n" + text(labelled(matrix, names)[1:])
    zstd = pa.compress(text(triangle(matrix)).encode(), "zstd", asbytes=True)
    np.save(array := io.BytesIO(), matrix)
    return [
        {"k.grm.gz": gzip.compress(numbered.encode()), "k.grm.id": ids},
        {"k.grm.id": ids, "k.grm": numbered},
        {"k.grm.sp": text(row for row in lower if row[2]), "k.grm.id": ids},
        {"k.grm.bin": packed.astype("<f4").tobytes(), "k.grm.id": ids},
        {"k.rel": text(np.tril(matrix)), "k.rel.id": "#FID\tIID\n" + ids},
        {"k.rel.zst": zstd, "k.rel.id": ids},
        {"k.rel.bin": matrix.tobytes(), "k.rel.id": ids},
        {"k.mibs": text(matrix), "k.mibs.id": ids},
        {"k.cXX.txt": text(matrix), "k.cXX.txt.id": "IID\n" + text(zip(names))},
        {"k.csv": text(matrix, ","), "k.id": ids},
        {"k.npy": array.getvalue(), "k.id": ids},
        {"k.csv": text(labelled(matrix, names), ",")},
        {"k.tsv": text([names, *matrix])},
        {"k.tsv": text(labelled(matrix, names)[1:])},
        {"tassel.txt": tassel},
        {"pairs.txt": text(named[::-1], " ")},
        {"pairs.csv": text([("id1", "id2", "value"), *both_ways], ",")},
    ]


@pytest.mark.parametrize("seed", range(6))
def test_every_layout_gives_the_clean_matrix_whatever_the_order_and_the_strangers(seed, tmp_path):
    rng = np.random.default_rng(seed)
    clean = np.where(np.abs(K) < 0.05, 0, K)
    strangers = int(rng.integers(4))
    order = rng.permutation(N + strangers)
    matrix = np.pad(clean, (0, strangers), constant_values=0.1)[np.ix_(order, order)]
    for index, files in enumerate(layouts(matrix, [f"i{i}" for i in order])):
        (folder := tmp_path / str(index)).mkdir()
        found = read(files, folder)
        np.testing.assert_allclose(found, clean[:-1, :-1], atol=1e-6, err_msg=str(list(files)))


NAMED = [(IDS[i], IDS[j], K[i, j]) for i in range(N) for j in range(i + 1)]
NUMBERED = [(i + 1, j + 1, 40, LISTED[i, j]) for i in range(N + 1) for j in range(i + 1)]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"k.txt": text([*NAMED, ("i3", "i1", 9)])}, "two values for 'i3' and 'i1'"),
        ({"k.txt": text(NAMED[1:])}, "no value for the individuals 'f0 i0' and 'f0 i0'"),
        ({"k.grm": text(NUMBERED[:30]), "k.grm.id": PAIRS}, "may be cut short"),
        ({"k.grm": text(NUMBERED)}, "needs its IDs in .*k.grm.id"),
        ({"k.grm.sp": text(NUMBERED), "k.grm.id": PAIRS}, "not among the 13 individuals"),
        ({"k.txt": text(K), "k.id": PAIRS}, "has 12 rows, but .*k.id names 13"),
        ({"k.txt": text(K.max() - K)}, "If it holds distances"),
    ],
)
def test_a_faulty_list_or_set_is_refused_by_cause(files, message, tmp_path):
    with pytest.raises(raybvs.InputError, match=message):
        read(files, tmp_path)


def made_by_plink(line, tmp_path):
    """A study, beside which PLINK has written a matrix of the same people in another order."""
    study = problems.write_plink(tmp_path / "study", *problems.families(n=60, p=300))
    people = (tmp_path / "study.fam").read_text().splitlines()
    (tmp_path / "order").write_text(text(row.split()[:2] for row in people[::-1]))
    for command in (
        "plink1.9 --bfile study --indiv-sort f order --keep-allele-order --make-bed --out other",
        f"{line} --bfile other --out k",
    ):
        limits = ["--memory", "1000", "--threads", "1"]
        subprocess.run(command.split() + limits, cwd=tmp_path, check=True, capture_output=True)
    return study


needs_plinks = pytest.mark.skipif(
    not (shutil.which("plink2") and shutil.which("plink1.9")), reason="needs plink2 and plink1.9"
)


@needs_plinks
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("plink2 --make-rel zs", "k.rel.zst"),
        ("plink2 --make-grm-list", "k.grm"),
        ("plink1.9 --make-grm-gz", "k"),
        ("plink1.9 --distance ibs", "k.mibs"),
        ("plink1.9 --distance ibs square", "k.mibs"),
        ("plink1.9 --distance ibs triangle bin", "k.mibs.bin"),
        ("plink2 --make-king", "k.king"),
        ("plink2 --make-king square0 zs", "k.king.zst"),
        ("plink2 --make-king triangle bin4", "k.king.bin"),
    ],
)
def test_plinks_matrices_are_joined_by_the_ids_beside_them(line, name, tmp_path):
    inputs = Inputs(data=(made_by_plink(line, tmp_path),), kinship=str(tmp_path / name))
    dataset = load(inputs, Objects(), Gaussian, background=True)
    X = problems.families(n=60, p=300)[0]
    gaps = X[:, None] - X
    if "king" in name:
        heterozygous = (X == 1).sum(axis=1)
        wanted = 0.5 - (gaps**2).sum(axis=2) / (4 * np.minimum.outer(heterozygous, heterozygous))
    elif "mibs" in name:
        wanted = 1 - np.abs(gaps).mean(axis=2) / 2
    else:
        frequency = X.mean(axis=0) / 2
        scaled = (X - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
        wanted = scaled @ scaled.T / 300
    np.testing.assert_allclose(dataset.kinship.values, wanted, atol=1e-4)
    assert ("KING" in "".join(dataset.account.warnings)) == ("king" in name)


@needs_plinks
@pytest.mark.parametrize("command", ["run", "scan"])
@pytest.mark.parametrize(
    ("line", "name", "message"),
    [
        ("plink1.9 --distance 1-ibs", "k.mdist", "distances"),
        ("plink2 --make-king", "k.king", "KING's"),
        ("plink2 --make-king-table", "k.kin0", "--make-king-table"),
    ],
)
def test_a_dry_run_notices_what_is_no_covariance(command, line, name, message, tmp_path):
    study = made_by_plink(line, tmp_path)
    assert message in invoke(command, study, "--kinship", tmp_path / name, "--dry-run").output
