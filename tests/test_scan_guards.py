"""A scan has the guards of a run: it knows its data, accounts for them, and owns up to failure."""

import shutil

import numpy as np
import pandas as pd
import pytest

import raybvs
from tests import problems
from tests.harness import files_under, invoke, scan_tables, short_runs
from tests.stored.make_scans import kinds_of_scan, short_of_memory
from tests.test_stored_scans import assert_ends_as_the_finished_one, unpack

PEOPLE = [f"id{i}" for i in range(120)]


@pytest.fixture
def scan(tmp_path):
    """Starts or continues one of the stored kinds of scan, on inputs of its own."""
    kinds = kinds_of_scan(tmp_path)

    def scan(kind, out="scan", **options):
        data, usual = kinds[kind]
        return raybvs.scan(data, out=tmp_path / out, **usual | {"workers": 1} | options)

    return scan


def edit_line(path, number, old, new):
    lines = path.read_text().splitlines(keepends=True)
    assert old in lines[number]
    lines[number] = lines[number].replace(old, new, 1)
    path.write_text("".join(lines))


@pytest.mark.parametrize("max_time", [1e-9, None])
@pytest.mark.parametrize(
    ("kind", "file", "line", "old", "new", "part"),
    [
        ("genes", "calls.vcf", 55, "0/1", "1/1", "genotypes"),  # Of an analysis that is done,
        ("genes", "calls.vcf", 555, "0/1", "1/1", "genotypes"),  # and of one that may not be.
        ("genes", "calls.vcf", 55, "G\tA", "A\tG", "variables"),
        ("kinship", "kinship.txt", 0, "1.0", "1.1", "kinship"),
        ("gwas", "panel.bim", 40, "A\tG", "G\tA", "variables"),
        ("gwas", "gwas.txt", 41, "A G", "G A", "summary statistics"),
    ],
)
def test_other_data_are_refused(scan, tmp_path, kind, file, line, old, new, part, max_time):
    scan(kind, max_time=max_time)
    before = files_under(tmp_path / "scan")
    edit_line(tmp_path / file, line, old, new)
    with pytest.raises(raybvs.InputError, match=f"holds another scan.*differ in the {part}"):
        scan(kind)
    assert files_under(tmp_path / "scan") == before


def test_the_genotypes_behind_kinship_are_part_of_the_data(scan, tmp_path):
    options = {"kinship": None, "background": True}
    scan("kinship", max_time=1e-9, **options)
    edit_line(tmp_path / "calls.vcf", 200, "0/1", "1/1")  # It is in no region.
    with pytest.raises(raybvs.InputError, match="differ in the genotypes"):
        scan("kinship", **options)


def test_the_same_data_elsewhere_continue_the_scan(scan, tmp_path):
    scan("genes", max_time=1e-9)
    moved = shutil.copy(tmp_path / "genes.bed", tmp_path / "moved.bed")
    assert scan("genes", pheno=moved).info["state"] == "finished"


def related_traits():
    X, rng = problems.genotypes(120, 30), np.random.default_rng(0)
    first = X[:, 7] + rng.normal(size=120)
    traits = {"first": first, "second": first + 0.3 * rng.normal(size=120)}
    return X, pd.DataFrame({"IID": PEOPLE, **traits, "age": rng.normal(size=120)})


@pytest.mark.parametrize("layout", ["one table", "traits among the covariates", "every column"])
def test_rerun_fits_the_model_that_the_scan_did(layout, tmp_path, save):
    X, sheet = related_traits()
    calls, both = save(problems.vcf_of(X, PEOPLE), "calls.vcf"), tmp_path / "both.csv"
    sheet.to_csv(both, index=False)
    flags = [calls, "--pheno", both, "--covar", both, "--traits", "first,second"]
    if layout == "one table":
        sheet.join(pd.DataFrame(X).add_prefix("rs")).to_csv(both, index=False)
        flags = [both, "--covariates", "age", "--traits", "first,second"]
    elif layout == "every column":
        flags = flags[:-2]
    assert invoke("scan", *flags, "--workers", 1, "--out", tmp_path / "scan").exit_code == 0
    assert invoke("rerun", tmp_path / "scan", "first", "--out", tmp_path / "run").exit_code == 0
    assert invoke("resume", tmp_path / "run").exit_code == 0
    run = raybvs.open_run(tmp_path / "run")
    assert run.summary["variable"].to_pylist() == [f"rs{j}" for j in range(30)]
    assert "second" not in run.covariate_effects["covariate"].to_pylist()
    assert run.pip[7] > 0.95


def test_rerun_refuses_data_that_have_changed(scan, tmp_path):
    scan("genes")
    edit_line(tmp_path / "calls.vcf", 55, "0/1", "1/1")
    refused = invoke("rerun", tmp_path / "scan", "gene0", "--out", tmp_path / "run")
    assert refused.exit_code == 2 and "differ in the genotypes" in refused.stderr


def test_the_account_names_what_was_left_out(tmp_path, save):
    X, sheet = related_traits()
    rows = [["1", 7, 8, name, *sheet["first"]] for name in ("GA", "MAT", "PAT")]
    rows[1][4:9] = ["NA"] * 5
    genes = save(problems.table([["#chr", "start", "end", "id", *PEOPLE], *rows], "\t"), "g.bed")
    covariates = sheet[["IID", "age"]].assign(sex=1, RIN=[np.nan] * 12 + [*range(108)])
    covariates.iloc[::-1].to_csv(tmp_path / "covar.csv", index=False)
    flags = ["scan", save(problems.vcf_of(X, PEOPLE), "calls.vcf"), "--pheno", genes]
    flags += ["--covar", tmp_path / "covar.csv", "--exclude", save("rs1\nrs2\n"), "--workers", 1]
    account = invoke(*flags, "--dry-run").stdout
    for fact in (
        "Analyses: 3, of 3 traits",
        "120 found, 108 used; dropped 12 missing a covariate",
        "30 found, 28 used; dropped 2 in --exclude",
        "Covariates: intercept, age, RIN",
        "The covariate 'sex' is dropped: it is constant.",
    ):
        assert fact in account
    closing = invoke(*flags, "--out", tmp_path / "scan").stdout
    notes = raybvs.open_scan(tmp_path / "scan").analyses["notes"].to_pylist()
    assert "dropped 5 missing the trait, 7 missing a covariate" in notes[1]
    assert "dropped 2 in --exclude" in notes[0] and "5 missing the trait" in closing


def test_an_analysis_has_the_notes_and_warnings_of_its_run():
    X, y = problems.wide(p=300)
    X[:, 9] = X[:, 8]
    options = {"chains": 1, "expected_size": 400, "max_size": 2}
    with pytest.warns(UserWarning):
        run = raybvs.fit(X, y, **options).info
        found = raybvs.scan(X, y, **options)
    row = found.analyses.to_pylist()[0]
    assert len(run["account"]["notes"]) >= 3 and len(run["warnings"]) >= 2
    assert all(
        note in row["notes"] or note in found.info["account"] for note in run["account"]["notes"]
    )
    assert all(warning[:30] in row["warnings"] for warning in run["warnings"])


def test_variants_without_names_have_positions_in_every_table(scan, tmp_path):
    calls = tmp_path / "calls.vcf"
    calls.write_text(pd.Series([calls.read_text()]).str.replace(r"rs\d+", ".", regex=True)[0])
    found = scan("genes")
    sites = [("1", 51, "A", "G"), ("1", 251, "A", "G"), ("2", 451, "A", "G")]
    columns = ["chrom", "pos", "effect_allele", "other_allele"]
    assert [tuple(row.values()) for row in found.credible_sets.select(columns).to_pylist()] == sites
    leads = found.analyses.select([f"lead_{name}" for name in columns]).to_pylist()
    assert [tuple(row.values()) for row in leads[::2]] == sites
    assert "2:451" in invoke("summary", tmp_path / "scan").stdout


def test_a_lead_stands_beside_its_own_p_value(scan, tmp_path):
    from scipy.stats import norm

    z = pd.read_csv(tmp_path / "gwas.txt", sep=" ", index_col="SNP")["Z"]
    for row in scan("gwas").analyses.to_pylist():
        expected = -np.log10(2 * norm.sf(abs(z[row["lead"]])))
        assert row["lead_log10_p"] == pytest.approx(expected, abs=0.01)


def test_statistics_of_another_build_are_matched_by_id(scan, tmp_path):
    stats = pd.read_csv(tmp_path / "gwas.txt", sep=" ")
    stats = stats.assign(CHR=1 + stats.index // 120, BP=3_000_000 + 100 * stats.index)
    with pytest.warns(UserWarning, match="another genome build"):
        found = scan("gwas", sumstats=stats)
    assert found.credible_sets["variable"].to_pylist() == ["rs40", "rs200"]


def test_regions_that_hold_no_variable_are_refused_with_both_labels(tmp_path, save):
    data, options = kinds_of_scan(tmp_path)["kinship"]
    regions = save("NC_000001.11:1-500\n")
    refused = invoke("scan", data, "--pheno", options["pheno"], "--regions", regions, "--dry-run")
    assert refused.exit_code == 2 and "NC_000001.11" in refused.stderr and "1, 2" in refused.stderr


def test_a_repeated_gene_is_named(scan, tmp_path):
    edit_line(tmp_path / "genes.bed", 2, "gene1", "gene0")
    with pytest.raises(raybvs.InputError, match="'gene0'"):
        scan("genes")


def test_a_scan_in_which_nothing_could_run_says_why_and_frees_its_folder(tmp_path):
    data, options = kinds_of_scan(tmp_path)["kinship"]
    flags = ["scan", data, "--pheno", options["pheno"], "--workers", 1, "--out", tmp_path / "scan"]
    for _ in range(2):
        failed = invoke(*flags, "--family", "poisson")
        assert failed.exit_code == 2 and "needs counts" in failed.stderr
    assert invoke(*flags).exit_code == 0


def test_what_failed_for_want_of_memory_is_tried_again(scan, tmp_path):
    with short_of_memory(), pytest.warns(UserWarning, match="MemoryError.*resume"):
        hurt = scan("genes")
    assert hurt.analyses["converged"].to_pylist() == [True, False, True, True, True, True]
    assert invoke("resume", tmp_path / "scan", "--workers", 1).exit_code == 0
    scan("genes", out="calm")
    assert scan_tables(tmp_path / "scan") == scan_tables(tmp_path / "calm")


def test_so_is_what_failed_in_a_scan_of_format_2(tmp_path):
    stored = "format-2-scans.tar.gz", "genes-short-of-memory"
    path = unpack(*stored, tmp_path)
    assert invoke("resume", path, "--workers", 1).exit_code == 0
    tables = assert_ends_as_the_finished_one(*stored, path)
    assert tables["credible_sets"]["pos"] == [51, 251, 451] == tables["analyses"]["lead_pos"][::2]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_scan_obeys_its_memory_limit(scan, tmp_path, workers):
    with pytest.raises(raybvs.InputError, match="but 10 MB is allowed"):
        scan("genes", memory="10MB", workers=workers)
    scan("genes", max_time=1e-9)
    limited = invoke("resume", tmp_path / "scan", "--memory", "10MB", "--workers", workers)
    assert "but 10 MB is allowed" in limited.stdout + limited.stderr
    assert all(scan("genes", memory="1GB").analyses["converged"].to_pylist())


def test_shards_are_not_ignored_in_silence(scan):
    with pytest.warns(UserWarning, match="--shards has no effect"):
        scan("genes", shards=2)


@short_runs
def test_the_options_of_the_mixtures_sampler_are_known():
    X, sheet = related_traits()
    options = {"slab": "mixture", "options": {"region_size": 64}, "iterations": 200}
    assert raybvs.scan(X, sheet["first"].values, **options).analyses["sets"].to_pylist() == [1]
