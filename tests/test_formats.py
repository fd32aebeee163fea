"""Every genotype format, the filters, and what must not change the posterior."""

import csv
import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

import raybvs
from raybvs import InputError
from raybvs.data.matrices.columns import FIXED, PACKED
from raybvs.system.machine import cgroups
from tests import oracle, problems
from tests.harness import capped_runs, polygenic_traits, read, values_of
from tests.problems import GEMMA, vcf_text

X, Y = problems.wide(n=45, p=12)
needs_tools = pytest.mark.skipif(
    not (shutil.which("plink2") and shutil.which("bcftools")), reason="needs plink2 and bcftools"
)
needs_gemma = pytest.mark.skipif(not GEMMA.exists(), reason="needs Debian's gemma-doc")


def imputed(values):
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


def shell(line, folder):
    subprocess.run(line, shell=True, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The same calls in every format that needs no other program to write."""
    folder = tmp_path_factory.mktemp("formats")
    problems.write_plink(folder / "set", X, Y)
    for name, part in (("chr2", X[:, :5]), ("chr10", X[:, 5:])):
        problems.write_plink(folder / name, part)
    frame = pd.DataFrame(X, [f"i{i}" for i in range(45)], [f"rs{j}" for j in range(12)])
    frame.to_csv(folder / "table.csv.gz")
    frame.to_parquet(folder / "table.parquet")
    np.save(folder / "array.npy", X)
    zarr.create_array(folder / "array.zarr", data=X)
    rows = [", ".join([f"rs{j}", "A", "G", *map(str, X[:, j])]) for j in range(12)]
    (folder / "bimbam.txt").write_text("\n".join(rows).replace("nan", "NA"))
    (folder / "calls.vcf").write_text(problems.vcf_of(X, frame.index))
    (folder / "pheno").write_text("".join(f"f{i} i{i} {y}\n" for i, y in enumerate(Y.tolist())))
    return folder


NAMES = ["set", "set.bed", "chr*.bed", "table.csv.gz", "table.parquet", "array.npy", "array.zarr"]


@pytest.mark.parametrize("name", [*NAMES, "bimbam.txt", "calls.vcf"])
def test_each_format_gives_the_same_packed_calls(name, folder):
    dataset = read(folder / name, pheno=folder / "pheno")
    assert dataset.design.matrix.kind == PACKED
    np.testing.assert_allclose(values_of(dataset), imputed(X), atol=1e-12)
    np.testing.assert_array_equal(dataset.design.trait.values, Y)


def test_python_objects_give_the_same_posterior():
    values, ids = np.nan_to_num(X), [f"i{i}" for i in range(45)]
    frame, expected = pd.DataFrame(values, ids).add_prefix("v"), oracle.linear(values, Y).pip
    for data in [
        (values.astype(np.int8), Y.tolist()),
        (scipy.sparse.csr_array(values), Y[:, None]),
        (frame, pd.Series(Y, ids).iloc[::-1]),
        (frame.assign(y=Y), "y"),
        (pa.Table.from_pandas(frame, preserve_index=False), pa.array(Y)),
    ]:
        np.testing.assert_allclose(raybvs.fit(*data).pip, expected, atol=1e-9)


@pytest.mark.slow
@needs_tools
@needs_gemma
@capped_runs
@polygenic_traits
def test_the_mouse_data_are_the_same_in_every_format_that_the_tools_write(tmp_path):
    for suffix in ("bed", "bim", "fam"):
        data = gzip.decompress((GEMMA / f"mouse_hs1940.{suffix}.gz").read_bytes())
        (tmp_path / f"mouse.{suffix}").write_bytes(data)
    shell("awk '{print $1, $2, $6}' mouse.fam > pheno", tmp_path)
    plink = "plink2 --bfile mouse --chr 17 --threads 1 --memory 1000"
    shell(f"{plink} --make-bed --out bed && {plink} --make-pgen --out pgen", tmp_path)
    shell(f"{plink} --export vcf bgz --out v && {plink} --export A include-alt --out r", tmp_path)
    shell("bcftools view -Ob -o v.bcf v.vcf.gz", tmp_path)
    run = {"pheno": tmp_path / "pheno", "max_size": 3, "precision": 0.005}
    first, *others = (
        raybvs.fit(tmp_path / n, **run) for n in ("bed", "pgen", "v.vcf.gz", "v.bcf", "r.raw")
    )
    flips = 0
    for other in others:
        assert other.summary["variable"] == first.summary["variable"]
        same = np.equal(*(r.summary["effect_allele"].to_pylist() for r in (first, other)))
        flips += (~same).sum()
        np.testing.assert_allclose(other.pip, first.pip, atol=0.025)
        np.testing.assert_allclose(np.where(same, other.beta, -other.beta), first.beta, atol=0.02)
    assert flips and np.abs(first.beta).max() > 0.2


@needs_gemma
def test_gemmas_examples_load_as_shipped(tmp_path):
    bxd = read(
        GEMMA / "BXD_geno.txt.gz", pheno=GEMMA / "BXD_pheno.txt", covar=GEMMA / "BXD_covariates.txt"
    )
    assert (bxd.account.individuals.used, bxd.account.variables.found) == (67, 7320)
    for suffix in ("bed", "bim", "fam"):
        (tmp_path / f"HLC.{suffix}").write_bytes(
            gzip.decompress((GEMMA / f"HLC.{suffix}.gz").read_bytes())
        )
    files = {"pheno": GEMMA / "HLC.simu.pheno.txt.gz", "covar": GEMMA / "HLC_covariates.txt"}
    hlc = read(tmp_path / "HLC", chr="22", **files)
    assert (
        hlc.design.trait.values[:2].tolist() == [4.30079, 30.3996]
        and len(hlc.account.covariates) == 1
    )


def test_vcf_rules_and_dosages(tmp_path):
    records = [
        "1 1 haploid G A . . . GT:DS 0:0.1 1:1.9 0/1:1 ./1:.",
        "1 2 three G A,T . . . GT:DS 0/2:0,1 1/1:2,0 0/0:0,0 0/1:1,0",
    ]
    (tmp_path / "a.vcf").write_text(vcf_text(records))
    (tmp_path / "y").write_text("1\n5\n2\n4\n")
    calls, dosages = (
        read(tmp_path / "a.vcf", pheno=tmp_path / "y", dosage=d) for d in (False, True)
    )
    assert calls.variables["status"].to_pylist() == ["ok", "multi-allelic"]
    np.testing.assert_allclose(values_of(calls)[:, 0], [0, 2, 1, 1])
    np.testing.assert_allclose(values_of(dosages)[:, 0], [0.1, 1.9, 1, 1], atol=1e-6)
    assert dosages.design.matrix.kind == FIXED
    if shutil.which("plink2"):
        (tmp_path / "a.vcf").write_text(vcf_text(["1 1 v G A . . . DS 0.1 1.9 1 ."]))
        shell("plink2 --vcf a.vcf dosage=DS --make-pgen --out a --memory 1000", tmp_path)
        pgen = read(tmp_path / "a.pgen", pheno=tmp_path / "y")
        np.testing.assert_allclose(values_of(pgen), values_of(dosages), atol=1e-4)


def test_a_missing_library_is_reported_with_its_command(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(InputError, match=r"pip install 'raybvs\[vcf\]'"):
        read(folder / "calls.vcf", pheno=folder / "pheno")


def test_filters(folder, tmp_path):
    def kept(**options):
        return read(folder / "set", **options).design.kept.tolist()

    (tmp_path / "snps").write_text("rs1\nrs7 rs9\n")
    (tmp_path / "people").write_text("#FID IID\n" + "".join(f"f{i} i{i}\n" for i in range(20)))
    assert kept(extract=tmp_path / "snps", chr="chr2") == [7, 9]
    assert kept(exclude=tmp_path / "snps", region="1:200-400") == [2, 3]
    frequency = np.nanmean(X, axis=0) / 2
    assert kept(maf=0.42) == np.flatnonzero(np.minimum(frequency, 1 - frequency) >= 0.42).tolist()
    assert kept(geno=0.01) == np.flatnonzero(~np.isnan(X).any(axis=0)).tolist()
    np.testing.assert_array_equal(
        read(folder / "set", keep=tmp_path / "people").design.trait.values, Y[:20]
    )
    np.testing.assert_array_equal(
        read(folder / "set", remove=tmp_path / "people").design.trait.values, Y[20:]
    )
    normal = read(folder / "set", rank_normal=True).design.trait.values
    assert (np.argsort(normal) == np.argsort(Y)).all() and normal.max() == pytest.approx(
        2.2865, 1e-4
    )
    with pytest.raises(InputError, match=r"No variables are left.*12 outside --chr"):
        kept(chr="X")


def test_prior_weights_from_a_file(folder, tmp_path):
    (tmp_path / "w").write_text("snp,weight\nrs3,10\nrs0,0\nrs1,2\nunknown,5\n")
    result = raybvs.fit(folder / "set", prior_weights=tmp_path / "w")
    weights = np.array([2, 4, 10, *[4] * 8])
    assert result.summary["status"][0].as_py() == "prior weight 0"
    np.testing.assert_allclose(
        result.pip[1:], oracle.linear(X[:, 1:], Y, prior_weights=weights).pip
    )


def test_useless_variables_are_left_out_with_the_reason():
    covariate = np.nan_to_num(X[:, 0])
    useless = np.column_stack([np.ones(45), np.full(45, np.nan), 2 - covariate])
    result = raybvs.fit(np.column_stack([useless, X[:, 1:6]]), Y, covariates=covariate)
    reasons = ["constant", "all missing", "explained by covariates"]
    assert result.summary["status"].to_pylist()[:4] == [*reasons, "ok"]
    expected = oracle.linear(X[:, 1:6], Y, covariate).pip
    np.testing.assert_allclose(result.pip, [0, 0, 0, *expected], atol=1e-9)


@pytest.mark.parametrize("sampler", ["exact", "parni", "wtgs", "lit"])
@pytest.mark.parametrize("slab", ["independent", "zellner"])
def test_a_perfect_fit_stays_finite(sampler, slab):
    values = np.nan_to_num(X)
    result = raybvs.fit(
        values, 1e9 * values[:, 4], g=1e12, slab=slab, sampler=sampler, iterations=500
    )
    assert result.pip[4] > 0.999 and result.beta[4] == pytest.approx(1e9, 1e-4)
    assert np.isfinite([result.pip, result.pip_mcse, result.summary["beta_sd"]]).all()


@given(n=st.integers(3, 200), p=st.integers(1, 9), seed=st.integers(0, 999))
def test_random_calls_and_individuals_read_back(n, p, seed, tmp_path_factory):
    rng = np.random.default_rng(seed)
    calls, y = rng.choice([0, 1, 2, np.nan], (n, p)), rng.normal(size=n)
    calls[:2], y[3:][rng.random(n - 3) < rng.random()] = [[0], [2]], np.nan
    dataset = read(problems.write_plink(tmp_path_factory.mktemp("bed") / "set", calls, y))
    np.testing.assert_allclose(values_of(dataset), imputed(calls[~np.isnan(y)]), atol=1e-12)


@given(
    seed=st.integers(0, 999),
    scale=st.sampled_from([1e-8, -1.0, 1e9]),
    shift=st.sampled_from([0.0, 1e6]),
)
def test_order_alleles_and_units_do_not_change_the_posterior(seed, scale, shift):
    rng = np.random.default_rng(seed)
    calls, y, covariates = problems.awkward()
    order, flipped = rng.permutation(len(y)), rng.random(9) < 0.5
    changed = np.where(flipped, 2 - calls, calls)[order]
    result = raybvs.fit(
        changed, (y[order] + shift) * scale, covariates=covariates[order] + shift, iterations=8
    )
    exact = oracle.linear(calls, y, covariates)
    np.testing.assert_allclose(result.pip, exact.pip, atol=1e-6)
    np.testing.assert_allclose(
        result.beta / scale, np.where(flipped, -1, 1) * exact.beta, atol=1e-6
    )


DAMAGEABLE = ["set.bed", "set.bim", "set.fam", "table.csv.gz", "table.parquet", "array.npy"]


@pytest.mark.parametrize("name", [*DAMAGEABLE, "bimbam.txt", "calls.vcf", "pheno"])
@given(place=st.floats(0, 0.999), junk=st.one_of(st.none(), st.binary(min_size=1, max_size=4)))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(
    name, place, junk, folder, tmp_path_factory
):
    copy = shutil.copytree(folder, tmp_path_factory.mktemp("damaged"), dirs_exist_ok=True)
    data = (copy / name).read_bytes()
    at = int(place * len(data))
    (copy / name).write_bytes(data[:at] + (junk + data[at + len(junk) :] if junk else b""))
    try:
        dataset = read(copy / ("set" if name == "pheno" else name), pheno=copy / "pheno")
    except InputError as error:
        assert str(error)
    else:
        assert junk or name not in DAMAGEABLE or name in ("set.bim", "set.fam")
        assert np.isfinite(values_of(dataset)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda bed: bed[:-5], "truncated.*142 bytes.*need 147"),
        (lambda bed: b"xyz" + bed[3:], "magic bytes are 78 79 7a"),
        (lambda bed: bed[:2] + b"\0" + bed[3:], "sample-major"),
    ],
)
def test_a_bad_bed_says_what_is_wrong(change, message, tmp_path):
    bed = Path(problems.write_plink(tmp_path / "set", X, Y) + ".bed")
    bed.write_bytes(change(bed.read_bytes()))
    with pytest.raises(InputError, match=message):
        read(bed)


def test_data_beyond_a_containers_memory_are_refused_before_loading(folder, tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("100000000\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(cgroups, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(InputError, match=r"need about \d+ MB of memory, but 100 MB is allowed"):
        read(folder / "set")


def test_names_stay_text_in_every_output(tmp_path):
    names = [
        "a\tb",
        '"quoted',
        "=1+1",
        "<script>x</script>",
        "-2+3",
        "a\nb",
        "[red]\x1b[2J",
        ".",
        ".",
    ]
    calls, y, _ = problems.awkward(signal=3)
    result = raybvs.fit(pa.table(list(calls.T), names), y, out=tmp_path)
    assert pq.read_table(tmp_path / "summary.parquet")["variable"].to_pylist() == names
    for name, width in (("summary.tsv", 12), ("credible_sets.tsv", 6)):
        text = (tmp_path / name).read_text()
        rows = list(csv.reader(text.splitlines(), delimiter="\t"))
        assert (
            {len(row) for row in rows}
            == {line.count("\t") + 1 for line in text.splitlines()}
            == {width}
        )
        assert len(rows) > 1 and not any(row[width == 6][0] in "=+-@" for row in rows)
    for page in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;" in page
    assert "\x1b" not in repr(result)
