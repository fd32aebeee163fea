"""Formats beyond the plain ones, against the programs that write them; and a fuzz of all text."""

import shlex

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import raybvs
from raybvs import InputError
from raybvs.data.matrices.columns import DOUBLE, FIXED, PACKED
from tests import problems
from tests.harness import COMMAND, command, read, values_of
from tests.problems import table, vcf_text
from tests.test_formats import imputed, needs_tools, shell

N = 37
X, Y = problems.wide(n=N, p=12)
IDS = [f"i{i}" for i in range(N)]
PHENO = table([["IID", "y"], *zip(IDS, Y, strict=True)], "\t")
PLINK = "plink2 --threads 1 --memory 1000"


def counting_a(dataset):
    is_a = np.equal(dataset.variables["effect_allele"].to_pylist(), "A")
    return np.where(is_a, values_of(dataset), 2 - values_of(dataset))


@needs_tools
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("--export bgen-1.2", "g.bgen"),
        ("--export bgen-1.3 ref-first bits=8", "g"),
        ("--export bgen-1.1", "g.bgen"),
        ("--export A-transpose", "g.traw"),
        ("--export ped", "g.ped"),
        ("--export compound-genotypes", "g"),
        ("--make-pgen vzs", "g"),
        ("--make-pgen && gzip g.pvar", "g.pgen"),
        ("--make-bpgen", "g"),
        ("--make-pgen && grep -v '#' g.pvar | awk '{print $1,$3,$2,$5,$4}' >v && mv v g.pvar", "g"),
        (r"--make-pgen && sed -i 's/\t/ /g; /^#C/s/$/ INFO/; /^[12]/s/$/ A=1;B=2;C/' g.pvar", "g"),
    ],
)
def test_what_plink2_writes(line, name, tmp_path, save):
    problems.write_plink(tmp_path / "set", X, Y)
    shell(f"{PLINK} --bfile set --out g {line}", tmp_path)
    dataset = read(tmp_path / name, pheno=save(PHENO))
    assert dataset.design.matrix.kind == PACKED
    assert dataset.variables["pos"].to_pylist() == list(range(100, 1300, 100))
    np.testing.assert_allclose(counting_a(dataset), imputed(X), atol=1e-12)
    np.testing.assert_array_equal(dataset.design.trait.values, Y)


@needs_tools
@pytest.mark.parametrize(
    ("line", "name", "tolerance"),
    [
        ("--make-pgen", "g.pgen", 1e-4),
        ("--export vcf vcf-dosage=DS", "g.vcf", 1e-3),
        ("--export bgen-1.2 bits=8", "g.bgen", 1e-2),
    ],
)
def test_dosages_take_two_bytes_and_males_count_double(line, name, tolerance, tmp_path, save):
    rng, male = np.random.default_rng(0), np.arange(N) % 2 == 0
    blur = np.where(rng.random(X.shape) < 0.5, rng.uniform(0, 0.6, X.shape), 0)
    dosages = np.abs(np.where(male[:, None], 2.0 * (X > 0), np.nan_to_num(X)) - blur).round(3)
    cells = (" ".join(f"./.:{d}" for d in column) for column in dosages.T)
    save(
        vcf_text([f"1 {j + 1} rs{j} G A . . . GT:DS {c}" for j, c in enumerate(cells)], IDS),
        "in.vcf",
    )
    save(table([["#IID", "SEX"], *zip(IDS, 2 - male, strict=True)], "\t"), "sexes")
    shell(f"{PLINK} --vcf in.vcf dosage=DS --update-sex sexes --make-pgen --out x", tmp_path)
    shell(f"sed -i 's/^1/X/' x.pvar && {PLINK} --pfile x --out g {line}", tmp_path)
    dataset = read(tmp_path / name, pheno=save(PHENO), dosage=True)
    np.testing.assert_allclose(counting_a(dataset), dosages, atol=tolerance)
    assert dataset.design.matrix.kind == FIXED
    if name != "g.vcf":
        with_sex = read(tmp_path / name, pheno=save(PHENO), covariates="SEX")
        assert np.corrcoef(with_sex.design.trait.covariates[0], male)[0, 1] == pytest.approx(-1)


@needs_tools
def test_a_bgen_must_be_whole_and_agree_with_its_sample(tmp_path, save):
    problems.write_plink(tmp_path / "set", X, Y)
    shell(f"{PLINK} --bfile set --out g --export bgen-1.2 && mv g.sample other", tmp_path)
    data, lines = tmp_path / "g.bgen", (tmp_path / "other").read_text().splitlines(True)
    np.testing.assert_allclose(read(data, sample=tmp_path / "other").design.trait.values, Y, 1e-5)
    with pytest.raises(InputError, match="another order"):
        read(data, sample=save("".join(lines[:2] + lines[:1:-1])))
    for size in (10, 300, -200, -3):
        with pytest.raises(InputError, match=r"cut short|truncated"):
            read(save(data.read_bytes()[:size], "cut.bgen"), sample=tmp_path / "other")


def test_dosages_are_widened_without_loss_and_resume_from_memory(tmp_path):
    dosages = np.round(X * 0.9, 3)
    options = {"sampler": "parni", "precision": 0.05}
    first = raybvs.fit(dosages, Y, out=tmp_path / "run", **options)
    assert first.info["account"]["storage"] == "16-bit dosages"
    np.testing.assert_array_equal(raybvs.resume(tmp_path / "run").pip, first.pip)
    dosages[0, -1] = np.pi
    np.save(tmp_path / "g.npy", dosages)
    np.savetxt(tmp_path / "y", Y)
    dataset = read(tmp_path / "g.npy", pheno=tmp_path / "y")
    assert dataset.design.matrix.kind == DOUBLE
    np.testing.assert_allclose(values_of(dataset), imputed(dosages), atol=1e-14)


def spelled(spellings, column):
    return [spellings[3 if np.isnan(v) else int(v)] for v in column]


def hapmap(spellings):
    top = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
    rows = [
        [f"rs{j}", "G/A", 1, j + 1, "+", *["NA"] * 6, *spelled(spellings, c)]
        for j, c in enumerate(X.T)
    ]
    return table([[*top.split(), *IDS], *rows], "\t")


def markers(top, ids=IDS):
    rows = [
        [*[f"rs{j}", 1, j + 1][: len(top)], *spelled(["0", "1", "2", "NA"], c)]
        for j, c in enumerate(X.T)
    ]
    return table([[*top, *ids], *rows])


@pytest.mark.parametrize("spellings", ["GG GA AA NN", "G R A N", "G/G A/G A/A ./."])
def test_hapmap(spellings, save):
    dataset = read(save(hapmap(spellings.split()), "g.hmp.txt"), pheno=save(PHENO))
    np.testing.assert_allclose(counting_a(dataset), imputed(X), atol=1e-12)


@pytest.mark.parametrize("top", [["Marker", "Chrom", "Position"], ["id"], [""]])
@pytest.mark.parametrize("ids", [IDS, list(range(501, 501 + N))])
def test_tables_and_covariates_with_a_column_per_individual(top, ids, save):
    age, site = np.arange(N) % 11 + 0.5, np.resize(["a", "b"], N)
    covar = table([["id", *ids[::-1]], ["age", *age[::-1]], ["site", *site[::-1]]], "\t")
    pheno = save(table([["line", "y"], *zip(ids, Y, strict=True)]))
    dataset = read(save(markers(top, ids), "g.csv"), pheno=pheno, covar=save(covar, "c.txt"))
    np.testing.assert_allclose(values_of(dataset), imputed(X), atol=1e-12)
    np.testing.assert_array_equal(dataset.design.trait.covariates, [age, site == "b"])
    assert dataset.variables["variable"][3].as_py() == "rs3"


def test_a_workbook_and_an_oxford_sample_as_phenotypes(save, tmp_path):
    ids, book = list(range(501, 501 + N)), openpyxl.Workbook()
    for row in [["Heights, 2024"], [], ["Animal no", "y"], *zip(ids[::-1], Y[::-1], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "y.xlsx")
    rows = zip(ids, ids, np.arange(N) / 100, Y, np.arange(N) % 3 + 1, strict=True)
    sample = save("ID_1 ID_2 missing y pen\n0 0 0 P D\n" + table(rows, " "), "g.sample")
    for pheno in (tmp_path / "y.xlsx", sample):
        dataset = read(
            save(problems.vcf_of(X, ids), "g.vcf"), pheno=pheno, covar=sample, covariates="pen"
        )
        np.testing.assert_allclose(dataset.design.trait.values, Y, 1e-14)
        assert [term.name for term in dataset.account.covariates] == ["pen=2", "pen=3"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("g.tped", "plink --tfile"), ("g.gen.gz", "--gen"), ("a b.rds", "readRDS.*b.rds'")],
)
def test_an_unread_format_is_named_with_its_conversion(name, message, save):
    with pytest.raises(InputError, match=f"does not read. Convert it: .*{message}"):
        read(save("1 rs1 0 100 A A G A\n1 rs2 0 200 A G G A\n", name))


def test_pipes_are_read_and_their_run_resumes(save, tmp_path):
    save(problems.vcf_of(X, IDS), "g.vcf"), save(PHENO, "y")
    line = f"{shlex.join(COMMAND)} run <(gzip -c g.vcf) --pheno /dev/stdin --out run <y"
    shell(f"bash -c {shlex.quote(line)}", tmp_path)
    np.testing.assert_allclose(
        raybvs.resume(tmp_path / "run").pip, raybvs.fit(X, Y).pip, atol=1e-12
    )


def test_repeated_flags_add_up_or_are_refused(save, tmp_path):
    run = ["run", problems.write_plink(tmp_path / "set", X, Y), "--dry-run"]
    covar = save(
        table([["IID", "a", "b", "c"], *([f"i{i}", i % 2, i % 3, i % 5] for i in range(N))]), "c"
    )
    more = ["--covar", covar, "--covariates", "a", "--covariates", "c", "--chr", "1", "--chr", "2"]
    for flag, text in [
        ("--remove", "i0\ni1"),
        ("--remove", "i2"),
        ("--exclude", "rs1"),
        ("--exclude", "rs7"),
    ]:
        more += [flag, save(text, text[:3].strip())]
    shown = command(*run, *more).stdout
    assert "34 used" in shown and "10 used" in shown and "intercept, a, c\n" in shown
    for flags in (["--maf", "0.1", "--maf=0.2"], ["--option", "swaps=1", "--option", "swaps=2"]):
        done = command(*run, *flags)
        assert done.returncode == 2 and done.stderr.startswith(f"Error: {flags[0]}")


def test_an_ascii_terminal(save, tmp_path):
    data = save(
        table([["größe", "Ω", "b"], *zip(Y, *np.nan_to_num(X).T[:2], strict=True)]), "é.csv"
    )
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert (
        command("run", data, "--trait", "größe", "--out", tmp_path / "run", env=env).returncode == 0
    )
    done = command("summary", tmp_path / "run", env=env)
    assert done.returncode == 0 and r"\u03a9" in done.stdout


def ped():
    rows = [
        ["f", IDS[i], 0, 0, 1, Y[i], *spelled(["G G", "A G", "A A", "0 0"], X[i])] for i in range(N)
    ]
    return table(rows, "\t")


TEXTS = {
    "g.csv": table([["taxa", *range(12)], *([IDS[i], *X[i]] for i in range(N))]),
    "m.csv": markers(["Marker", "Chrom", "Position"]),
    "g.hmp.txt": hapmap(["GG", "GA", "AA", "NN"]),
    "g.ped": ped(),
    "g.map": table([[1, f"rs{j}", 0, j + 1] for j in range(12)], " "),
    "pheno": PHENO,
    "covar": table([["id", *IDS], ["age", *np.arange(N) % 7], ["pen", *np.resize(["a", "b"], N)]]),
    "remove": "FID IID\nf i1\nf i2\n",
    "exclude": "rs1\nrs2 rs3\n",
    "prior_weights": "rs1 2\nrs2 1\n3 1\n",
}
PIECES = [
    "",
    "\n",
    "\t",
    " ",
    ",",
    ";",
    '"',
    "#",
    "-",
    "0",
    "-9",
    "NA",
    "1e999",
    "²",
    "٣",
    "IID",
    "\0",
]


@settings(max_examples=200)
@given(
    name=st.sampled_from(list(TEXTS)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 40, 9999]), st.sampled_from(PIECES)),
        max_size=5,
    ),
)
def test_any_text_ends_in_a_result_or_an_input_error(name, edits, tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("fuzz"), TEXTS[name]
    for place, length, piece in edits:
        at = int(place**3 * len(text))
        text = text[:at] + piece + text[at + length :]
    for file, content in (TEXTS | {name: text}).items():
        (folder / file).write_text(content)
    flags = {flag: folder / flag for flag in TEXTS if "." not in flag}
    try:
        dataset = read(folder / (name if "." in name else "g.ped"), **flags)
    except InputError as error:
        assert edits and str(error)
    else:
        assert np.isfinite(values_of(dataset)).all() and np.isfinite(dataset.design.cross).all()
