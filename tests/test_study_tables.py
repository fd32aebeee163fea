"""A study's traits and regions give one plan, however their files are laid out."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from raybvs import InputError
from raybvs.data.study import Objects
from raybvs.data.variants.regions import Region, read_regions
from raybvs.jobs.scan.traits import TraitsPlan
from raybvs.settings import Inputs, Scope, Settings, parse
from tests import problems
from tests.harness import read
from tests.problems import table

N = 24
X = problems.genotypes(N, 8, seed=3)
Y = np.round(np.random.default_rng(1).normal(5, 1, (4, N)), 3)
PEOPLE = [f"S{i}" for i in range(1, N + 1)]
NUMBERED = [str(i) for i in range(1, N + 1)]
GENES = ["GA", "FID", "sex", "IID"]
SPANS = [("1", 1_000_000, 3_000_000), ("2", 2_200_001, 4_000_000), ("X", 500, 12_000)]
SITES = [("1", 1_999_999), ("1", 2_500_000), ("2", 40_000), ("2", 7_000_000)]
HEADINGS = [
    ("#chr", "start", "end", "gene_id"),
    ("chrom", "chromStart", "chromEnd", "name"),
    ("seqnames", "Start", "Stop", "phenotype_id"),
    ("chromosome_name", "start_position", "end_position", "ensembl_gene_id"),
    ("X.chr", "left", "right", "geneid"),
]
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed.")


def plan_of(data, pheno, regions=None, **inputs):
    inputs = parse(Inputs, {"data": data, "pheno": pheno, **inputs})
    return TraitsPlan(inputs, Objects(), Scope(regions=regions and str(regions)), Settings())


def values_of(plan):
    """Each trait's values, in the order of the genotypes."""
    return {name: column.values()[rows] for name, (column, rows) in plan.traits.items()}


def bed(sites=SITES, genes=GENES):
    rows = [[c, at, at + 1, g, *y] for (c, at), g, y in zip(sites, genes, Y, strict=True)]
    return [[*HEADINGS[0], *PEOPLE], *rows]


def across(corner, people, names, values):
    return [[corner, *people], *([name, *row] for name, row in zip(names, values, strict=True))]


def down(corner, people, names, values):
    return list(map(list, zip(*across(corner, people, names, values), strict=True)))


@pytest.fixture
def vcf(save):
    return save(problems.vcf_of(X, PEOPLE), "calls.vcf")


def pick(rng, options):
    return options[rng.integers(len(options))]


def written(rng, rows):
    """The rows as text, with a random delimiter, and sometimes with quotes around words."""
    between = pick(rng, ["\t", ",", ";", " "])
    quotes = rng.random() < 0.3

    def field(cell):
        is_word = isinstance(cell, str) and cell != "NA"
        return f'"{cell}"' if is_word and (quotes or between in cell or not cell) else cell

    return table([list(map(field, row)) for row in rows], between)


def random_traits(rng, people, values, is_placed):
    """A file of the traits in a random layout, and their names there."""
    order = rng.permutation(N)
    gap = pick(rng, ["NA", "NaN", "."])
    cells = [[gap if np.isnan(v) else v for v in row[order].tolist()] for row in values]
    people = [people[i] for i in order]
    if is_placed:
        shuffled = rng.random() < 0.5
        top = pick(rng, HEADINGS if shuffled else [*HEADINGS, ("V1", "V2", "V3", "V4")])
        columns = rng.permutation(4) if shuffled else range(4)
        extra = pick(rng, [[], [("strand", "+")], [("gid", "g1"), ("biotype", "coding")]])
        rows = [[*(top[i] for i in columns), *(name for name, _ in extra), *people]]
        for k in rng.permutation(4):
            fields = [SITES[k][0], SITES[k][1], SITES[k][1] + 1, GENES[k]]
            rows.append([*(fields[i] for i in columns), *(cell for _, cell in extra), *cells[k]])
        return written(rng, rows), GENES
    names = pick(rng, [list("abcd"), ["1", "2", "4", "5"], ["2022", "2019", "2020", "2021"]])
    rows = pick(rng, [across, down])(pick(rng, ["", "id", "Line", "Entry"]), people, names, cells)
    if rng.random() < 0.3:
        rows.append([pick(rng, ["Total", "Mean"]), *[5.5] * (len(rows[0]) - 1)])
    return written(rng, rows), names


def random_regions(rng):
    spell = pick(rng, [int, "{:,}".format, "{:.6e}".format, "{}.0".format])
    rows = [[c, spell(a), spell(b), f"locus{k}"] for k, (c, a, b) in enumerate(SPANS)]
    rows = [rows[k] for k in rng.permutation(len(rows))]
    kind = rng.integers(4)
    if kind == 0:
        rows = [[f"{c}:{a}-{b}", name] for c, a, b, name in rows]
    elif kind == 1:
        columns = rng.permutation(4)
        rows = [[row[i] for i in columns] for row in [pick(rng, HEADINGS), *rows]]
    elif kind == 2:
        rows = [[name, *rest] for *rest, name in rows]
    return pick(rng, ["", "Loci of study 2\n", "track name=loci\n"]) + written(rng, rows)


def test_every_layout_gives_the_clean_plan(save):
    refused = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        people = pick(rng, [PEOPLE, NUMBERED, [str(700 + 13 * i) for i in range(N)]])
        values = np.where(rng.random(Y.shape) < 0.05, np.nan, Y)
        kind = pick(rng, ["windows", "regions", "everywhere"])
        text, names = random_traits(rng, people, values, kind == "windows")
        data = save(problems.vcf_of(X, people), "calls.vcf")
        if kind == "everywhere":
            calls = across("snpid", people, [f"rs{j}" for j in range(8)], X.T.astype(int).tolist())
            data = save(written(rng, calls), "calls.txt")
        regions = save(random_regions(rng), "loci.txt") if kind == "regions" else None
        try:
            plan = plan_of(data, save(text), regions)
        except InputError as error:
            refused.append((seed, str(error)))
            continue
        expected = {(name, None) for name in names}
        if kind == "windows":
            own = [Region(c, at + 1, at + 1).widened(1_000_000) for c, at in SITES]
            expected = set(zip(names, own, strict=True))
        elif regions:
            spans = [Region(*span, f"locus{k}") for k, span in enumerate(SPANS)]
            expected = {(name, span) for name in names for span in spans}
        assert {(s.trait, s.region) for s in plan.specifications} == expected, seed
        np.testing.assert_array_equal([values_of(plan)[name] for name in names], values, str(seed))
    assert not refused


@pytest.mark.parametrize(
    "place", [("NA", "NA", "NA"), ("1", -1, -1), ("1", 0, 0), ("", "", ""), ("1", "NA", 5000)]
)
def test_a_trait_with_no_position_is_named_and_the_others_keep_their_windows(vcf, save, place):
    rows = bed()
    rows[2][:3] = place
    plan = plan_of(vcf, save(table(rows, "\t")), chr="1")
    assert [(s.name, str(s.region)) for s in plan.specifications] == [("GA", "1:1000000-3000000")]
    assert "Traits left out: 1 with no position, 2 outside --chr and --region" in plan.account
    assert "no position: 'FID'" in plan.study.remarks.warnings[0]


@pytest.mark.parametrize("moved", [3, 4, N + 3])
def test_positions_may_follow_individuals(vcf, save, moved):
    plan = plan_of(vcf, save(table([row[moved:] + row[:moved] for row in bed()])))
    assert [s.name for s in plan.specifications if s.region] == GENES
    np.testing.assert_array_equal(list(values_of(plan).values()), Y)


def test_a_trait_from_another_file_does_not_take_the_windows_away(vcf, save):
    other = save(table(down("IID", PEOPLE, ["bmi"], Y[:1])), "other.txt")
    plan = plan_of(vcf, [save(table(bed())), other])
    assert [s.name for s in plan.specifications if s.region] == GENES
    assert "'bmi'" in plan.study.remarks.warnings[0]


def test_summaries_are_not_analysed(vcf, save):
    rows = [*bed(), ["Total", 5, 6, "", *Y.sum(axis=0)]]
    loci = save("1:1-5\n", "loci.txt")
    assert list(plan_of(vcf, save(table(rows)), loci).traits) == GENES
    covar = save(table(across("id", PEOPLE, ["age", "Total"], Y[1:3])), "covar.txt")
    pheno = save(table([*down("IID", PEOPLE, ["y"], [[0, 1] * 12]), ["Mean", 0.5]]))
    account = read(vcf, "binomial", pheno=pheno, covar=covar).account
    assert [term.name for term in account.covariates] == ["age"]
    assert "'Mean'" in str(account.notes) and "'Total'" in str(account.notes)

    names = [*(f"rs{j}" for j in range(8)), "Total"]
    calls = np.vstack([X.T, X.sum(axis=1)])
    dataset = read(save(table(down("IID", PEOPLE, names, calls)), "x.csv"), pheno=pheno)
    assert dataset.account.variables.dropped["a total or mean of the others"] == 1
    with pytest.raises(InputError, match="remove the summary row 'Total'"):
        read(save(table(across("snp", PEOPLE, names[::-1], calls[::-1])), "x.csv"), pheno=pheno)


@pytest.mark.parametrize(
    "text", ["IID age\n", "name age sex\n", "id\tS1\tS2\tS3\n", "\n".join(["IID", *PEOPLE])]
)
def test_a_covariate_file_without_values_does_not_pass_unseen(vcf, save, text):
    pheno = save(table(down("IID", PEOPLE, ["y"], Y[:1])))
    try:
        said = str(read(vcf, pheno=pheno, covar=save(text, "covar.txt")).account.warnings)
    except InputError as error:
        said = str(error)
    assert "a header but no rows" in said or "No covariate is taken" in said


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("рост", "cp1251"), ("身高", "gbk"), ("身長", "cp932"), ("신장", "cp949"), ("體重", "big5")],
)
def test_other_scripts_ask_for_their_encoding(vcf, save, name, encoding):
    pheno = save(table(down("IID", PEOPLE, [name], Y[:1])).encode(encoding))
    assert "--encoding" in str(read(vcf, pheno=pheno).account.warnings)
    assert name in read(vcf, pheno=pheno, encoding=encoding).account.trait


@pytest.mark.parametrize("name", ["Größe", "été", "produção", "µg/m³", "“height”"])
def test_western_text_gives_no_warning(vcf, save, name):
    pheno = save(table(down("IID", PEOPLE, [name], Y[:1])).encode("cp1252"))
    assert not read(vcf, pheno=pheno).account.warnings


@needs_r
@pytest.mark.parametrize("ids", ["NULL", "700 + 13 * (1:12)", "paste0('A', 1:12)"])
def test_matrices_as_r_writes_them(tmp_path, ids):
    script = f"""set.seed(1); ids <- {ids}
        X <- matrix(rbinom(12 * 9000, 2, 0.4), 12, dimnames = list(ids, paste0("rs_G_000", 1:9000)))
        Y <- matrix(1:48 + 0.5, 12, dimnames = list(ids, c(1, 2, 4, 5)))
        write.csv(X, "x.csv"); write.csv(Y, "y.csv"); write.table(Y, "y.txt")
        write.csv(Y, "bare.csv", row.names = FALSE)
        loci <- data.frame(chr = 2, start = c(1e5, 2e6), end = c(1e6, 3e6))
        write.table(loci, "loci.txt"); write.csv(loci, "loci.csv"); write.csv2(loci, "loci.ssv")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for pheno in ("y.csv", "y.txt", "bare.csv"):
        plan = plan_of(tmp_path / "x.csv", tmp_path / pheno)
        assert len(plan.study.opened.variables) == 9000
        assert list(plan.traits) == ["1", "2", "4", "5"]
        assert values_of(plan)["4"].tolist() == list(np.arange(25, 37) + 0.5)
    for name in ("loci.txt", "loci.csv", "loci.ssv"):
        found = read_regions(str(tmp_path / name), Inputs())
        assert found == [Region("2", 100_000, 1_000_000), Region("2", 2_000_000, 3_000_000)]


def test_a_number_among_numbered_headings_is_a_heading(vcf, save):
    pheno = save(table(down("", PEOPLE, [1, 2, 4, 5], Y)))
    with pytest.raises(InputError, match="has no column '3'"):
        read(vcf, pheno=pheno, trait="3")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("LOC CHR START STOP\n1 2 1200 2200\n", ("2", 1200, 2200, "1")),
        ("chr2:1,500,000-2,500,000\n", ("chr2", 1_500_000, 2_500_000)),
        ("2 1,500,000 2,500,000 .\n", ("2", 1_500_000, 2_500_000)),
        ("Table 2 2024\nend,chr,start\n3e+06,2,-200\n", ("2", 1, 3_000_000)),
        ("chr\tStart (Mb)\tEnd (Mb)\n2\t1.5\t2\n", ("2", 1_500_000, 2_000_000)),
        ("# chr start end\n#by hand\n2 10 20 a\n", ("2", 10, 20, "a")),
    ],
)
def test_regions_as_people_write_them(save, text, expected):
    assert read_regions(str(save(text)), Inputs()) == [Region(*expected)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 1200000 2200000\n", "column 1 or column 2 may be the chromosome"),
        ("snp chr pos n\n7 2 1200 5000\n", "means start"),
        ("id chr start_hg19 end_hg19 start_hg38 end_hg38\na 1 1 2 3 4\n", "several headings"),
        ("2 500 100\n", "ends before it starts"),
        ("2 200.000 300.000\n", "is not a region"),
        ("chr start end\n", "no regions"),
    ],
)
def test_regions_that_cannot_be_settled_are_refused(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_regions(str(save(text)), Inputs())


def test_an_offset_that_was_not_logged(vcf, save):
    reads = np.round(np.exp(Y[0] + 8))
    logged = [*np.log(reads[1:]), "NA"]
    columns = [np.round(Y[1]), reads, logged, np.arange(N) % 7 + 1]
    pheno = save(table(down("IID", PEOPLE, ["count", "reads", "logged", "days"], columns)))
    with pytest.raises(InputError, match=r"give log\(reads\)"):
        read(vcf, "poisson", pheno=pheno, offset="reads")
    assert "log(days)" in read(vcf, "poisson", pheno=pheno, offset="days").account.warnings[0]
    account = read(vcf, "poisson", pheno=pheno, offset="logged").account
    assert not account.warnings and account.individuals.dropped == {"missing the offset": 1}


def test_a_scan_joins_pandas_objects_by_their_labels():
    y = pd.DataFrame({"a": Y[0], "b": Y[1]}, PEOPLE).iloc[:0:-1]
    objects = Objects(X=pd.DataFrame(X, PEOPLE), y=y)
    plan = TraitsPlan(Inputs(), objects, Scope(), Settings())
    assert values_of(plan)["b"][1:].tolist() == Y[1, 1:].tolist()
    assert plan.adjustment.individuals.dropped == {"not in the phenotype file": 1}
