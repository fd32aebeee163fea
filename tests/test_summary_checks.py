"""Summary statistics are checked against themselves, and against their LD."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import raybvs
from raybvs import InputError
from tests import problems
from tests.test_formats import shell
from tests.test_summary_files import load

P, N = 60, 50_000
CAUSES = (20, 44)


def study():
    """A panel in blocks of six close variants, and a GWAS of two signals. Effects are for A."""
    rng = np.random.default_rng(5)
    founders = rng.random((2, 400, P // 6)) < rng.uniform(0.15, 0.3, P // 6)
    copies = np.repeat(founders, 6, axis=2) ^ (rng.random((2, 400, P)) < 0.02)
    X = copies.sum(axis=0).astype(float)
    X[:, 1::3] = 2 - X[:, 1::3]
    scaled = (X - X.mean(axis=0)) / (X.std(axis=0) * 20)
    z = scaled.T @ (scaled[:, CAUSES] @ [16, -12] + rng.normal(size=400))
    frequency = X.mean(axis=0) / 2
    se = (2 * frequency * (1 - frequency) * N) ** -0.5
    return X, pd.DataFrame(
        {
            "rsid": [f"rs{j}" for j in range(P)],
            "chr": 1 + 2 * np.arange(P) // P,
            "pos": 100 * np.arange(1, P + 1),
            "ea": "A",
            "oa": "G",
            "eaf": frequency,
            "beta": z * se,
            "se": se,
            "p": 2 * distributions.norm.sf(np.abs(z)),
            "n": N,
        }
    )


X, GWAS = study()
Z = (GWAS.beta / GWAS.se).to_numpy()
needs_plink = pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs plink1.9")


@pytest.fixture
def bed(tmp_path):
    return problems.write_plink(tmp_path / "set", X)


@pytest.fixture
def write(save):
    return lambda frame, name="gwas.tsv": save(frame.to_csv(sep="\t", index=False), name)


def said(dataset):
    return " ".join(dataset.account.notes + dataset.account.warnings)


def assert_right(dataset, atol=1e-3):
    """Every z is right for the allele A, and has the sign of its LD."""
    design = dataset.design
    np.testing.assert_allclose(dataset.variables["z"], Z, atol=atol)
    signs = np.where(np.abs(Z) > 3, np.sign(design.z * Z), 0)
    turned = np.outer(signs, signs)
    expected = np.corrcoef(X.T) * np.abs(turned)
    np.testing.assert_allclose(design.correlations(np.arange(P)) * turned, expected, atol=1e-4)


ODDS = GWAS.drop(columns="beta").assign(odds_ratio=np.exp(GWAS.beta))
LIMITS = {
    "L95": np.exp(GWAS.beta - 1.959964 * GWAS.se),
    "U95": np.exp(GWAS.beta + 1.959964 * GWAS.se),
}
SWAPPED = np.where(np.arange(P) % 4, 1, -1)
CODES = np.where(SWAPPED < 0, 11, 10)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (GWAS.round({"beta": 3, "se": 3}), "taken from the test"),
        (ODDS.assign(se=GWAS.se * ODDS.odds_ratio), "taken from the test"),
        (ODDS.round({"odds_ratio": 3}), "taken from the test"),
        (GWAS.assign(se=GWAS.se * np.where(GWAS.index == 3, 0.1, 1)), "for 'rs3'"),
        (GWAS.drop(columns="p").assign(se=1.2 * GWAS.se, chisq=Z**2), "taken from the test"),
        (GWAS.assign(beta=np.exp(GWAS.beta)), "read as odds ratios"),
        (ODDS.drop(columns=["se", "p"]).assign(**LIMITS), "confidence limits"),
        (GWAS.assign(z=np.abs(Z)), "no signs"),
        (GWAS.assign(se=GWAS.se.mask(GWAS.index == 3, np.inf)), "p-value for 1 "),
        (GWAS.assign(z=Z * SWAPPED, hm_code=CODES), ""),
        (
            GWAS.drop(columns="beta").assign(
                hazard_ratio=np.exp(GWAS.beta * SWAPPED), hm_code=CODES
            ),
            "",
        ),
        (GWAS.assign(p=GWAS.p.clip(1e-20)), ""),
        (GWAS.assign(p=GWAS.p.round(4)), ""),
        (GWAS.assign(p=GWAS.p.astype(str).mask(GWAS.p < 3e-15, "<3e-15")), ""),
        (GWAS.assign(p=distributions.false_discovery_control(GWAS.p)), "adjusted"),
        (GWAS.assign(p=np.minimum(GWAS.p * P, 1)), "adjusted"),
        (GWAS.assign(p=GWAS.p / 2), "one-sided"),
        (GWAS.assign(p=GWAS.p.mask(GWAS.index == 20, 0.03)), "test of 'rs20', so z is put back"),
        (GWAS.assign(beta=np.exp(8 * GWAS.beta), se=8 * GWAS.se), "read as odds ratios"),
        (
            GWAS.rename(columns={"rsid": "SNP", "ea": "A1", "oa": "A2"})
            .drop(columns="eaf")
            .assign(Z=Z),
            "MungeSumstats",
        ),
        (GWAS.assign(p="unknown"), "could not be checked"),
    ],
)
def test_z_is_that_of_the_files_own_test(frame, words, bed, write):
    dataset = load(bed, write(frame))
    assert_right(dataset)
    assert words in said(dataset)


@pytest.mark.parametrize("n", [[80] * P, None])
def test_a_t_statistic_is_not_replaced_by_a_normal_one(n, bed, write):
    frame = GWAS.assign(p=2 * distributions.t.sf(np.abs(Z), 70), n=n).dropna(axis=1)
    np.testing.assert_allclose(load(bed, write(frame), n=80).variables["z"], Z, atol=1e-9)


def test_columns_that_contradict_each_other_are_refused(bed, write):
    adjusted = write(GWAS.assign(p=GWAS.p.to_numpy()[::-1]))
    with pytest.raises(InputError, match=r"do not belong.*--columns p="):
        load(bed, adjusted)
    assert_right(load(bed, adjusted, columns="p="))
    with pytest.raises(InputError, match=r"differ in sign.*--columns z="):
        load(bed, write(GWAS.assign(z=Z * SWAPPED)))


@pytest.mark.parametrize(
    ("frame", "options", "reason"),
    [
        (GWAS.drop(columns="se").assign(p=GWAS.p.mask(GWAS.p < 1e-30, 0)), {}, "p is 0"),
        (GWAS.drop(columns="se").assign(p=GWAS.p.clip(1e-20)), {}, "tied at a floor"),
        (GWAS.replace({"rs44": "new", 4500: 4501}), {}, r"'new' \(\|z\| = 1.*not in the panel"),
        (GWAS, {"maf": 0.22}, "below --maf"),
    ],
)
def test_a_significant_variant_that_is_left_out_is_named(frame, options, reason, bed, write):
    with pytest.warns(UserWarning) as caught:
        raybvs.scan(bed, sumstats=write(frame), regions="auto", workers=1, **options)
    for warnings in (
        load(bed, write(frame), **options).account.warnings,
        [w.message for w in caught],
    ):
        assert pd.Series(map(str, warnings)).str.contains(f"to be left out: .*{reason}").any()


def test_a_signal_that_a_far_stronger_one_hides_is_named(bed):
    r = np.corrcoef(X.T)
    with pytest.warns(UserWarning, match=r"no credible set.*'rs4[2-7]'"):
        raybvs.fit_summary(bed, 90 * r[20] - 7 * r[44], n=N, workers=1)


def test_frequencies_tell_the_effect_allele_or_that_they_are_minor(bed, write):
    names = {"rsid": "SNP", "ea": "A2", "oa": "A1", "eaf": "FRQ"}
    munged = write(GWAS.rename(columns=names).assign(Z=Z))
    with pytest.raises(InputError, match="--columns effect_allele=A2,other_allele=A1"):
        load(bed, munged)
    assert_right(load(bed, munged, columns="effect_allele=A2,other_allele=A1"))
    assert "every sign is wrong" in said(load(bed, munged, columns="effect_allele=A1"))
    dataset = load(bed, write(GWAS.assign(eaf=np.minimum(GWAS.eaf, 1 - GWAS.eaf))))
    assert_right(dataset)
    np.testing.assert_allclose(dataset.variables["frequency"], GWAS.eaf)


def test_effects_that_are_for_the_minor_allele_whatever_the_file_says(bed, write):
    frame = GWAS.assign(beta=GWAS.beta * np.sign(0.5 - GWAS.eaf)).drop(columns="eaf")
    with pytest.raises(InputError, match="minor alleles, and not for ea"):
        load(bed, write(frame))
    dataset = load(bed, write(frame.drop(columns=["ea", "oa"])))
    assert "minor alleles" in said(dataset) and len(dataset.design.z) == P


@needs_plink
@pytest.mark.parametrize(
    ("then", "has_frequencies"),
    [("", True), ("--freq", True), ("--r square --make-just-bim", False)],
)
def test_the_signs_of_plinks_matrix(then, has_frequencies, bed, write, tmp_path):
    shell("plink1.9 --bfile set --r square --out ld --memory 1000; cp set.bim ld.bim", tmp_path)
    if then:
        shell(f"plink1.9 --bfile set {then} --out ld --memory 1000", tmp_path)
    frame = GWAS.assign(eaf=GWAS.eaf.mask(GWAS.index == 20, 0.51))  # It is minor in the panel.
    frame = frame if has_frequencies else frame.drop(columns="eaf")
    assert_right(load(tmp_path / "ld.ld", write(frame), panel_size=400))


def test_a_matrix_of_reference_alleles_with_no_list_of_them(save, write, tmp_path):
    np.savetxt(tmp_path / "ld.unphased.vcor1", np.corrcoef(X.T), delimiter="\t")
    save("\n".join(GWAS.rsid), "ld.unphased.vcor1.vars")
    save("  --r-unphased square ref-based\n", "ld.log")
    turned = SWAPPED < 0
    frame = GWAS.assign(ref="G", beta=GWAS.beta * SWAPPED).drop(columns="eaf")
    frame.loc[turned, ["ea", "oa"]] = "G", "A"
    dataset = load(tmp_path / "ld.unphased.vcor1", write(frame), panel_size=400)
    np.testing.assert_allclose(-dataset.design.z, Z)


def test_labels_are_read_and_joined_by():
    order = np.argsort(GWAS.p)
    labels = [
        f"{name}_{'G_A' if s < 0 else 'A_G'}" for name, s in zip(GWAS.rsid, SWAPPED, strict=True)
    ]
    plain = pd.DataFrame(np.corrcoef(X.T), GWAS.rsid, GWAS.rsid)
    with_alleles = pd.DataFrame(np.corrcoef((X * SWAPPED).T), labels, labels)
    weights = pd.Series(GWAS.index != 0, GWAS.rsid, float)
    for ld, sumstats in (
        (plain, pd.Series(Z, GWAS.rsid).iloc[order]),
        (with_alleles, GWAS.set_index("rsid").iloc[order]),
    ):
        options = {"n": N, "panel_size": 400, "prior_weights": weights, "workers": 1}
        summary = raybvs.fit_summary(ld, sumstats, **options).summary.to_pandas()
        assert set(summary.variable[summary.pip > 0.8]) == {"rs20", "rs44"}
        assert summary.variable[summary.status != "ok"].tolist() == ["rs0"]


def test_an_insertion_is_not_matched_to_a_deletion_with_another_id(save):
    records = ["1 5 1:5:G:A G A", "1 9 1:9:A:AT A AT"]
    calls = [" . . . GT 0/1 0/0 1/1 0/1", " . . . GT 0/0 0/1 1/1 0/0"]
    panel = save(problems.vcf_text(list(map(str.__add__, records, calls))), "panel.vcf")
    dataset = load(panel, save("SNP A1 A2 Z\n1:5:G:A A G 1\n1:9:AT:A A AT 9\n"), n=N)
    assert dataset.variables["status"].to_pylist() == ["ok", "not in the panel"]


def test_one_gene_of_a_long_file(bed, write):
    both = pd.concat([GWAS.assign(gene="A", beta=0.0, p=1.0), GWAS.assign(gene="B")])
    with pytest.raises(InputError, match=r"2 genes or traits.*--trait"):
        load(bed, write(both))
    with pytest.raises(InputError, match=r"again with other statistics.*--columns trait="):
        load(bed, write(both.drop(columns="gene")))
    assert_right(load(bed, write(both), trait="B"))
    assert_right(load(bed, write(GWAS.assign(gene=GWAS.chr))))  # The nearest gene is no trait.


def test_statistics_by_chromosome(bed, write, save, tmp_path):
    paths = [write(part, f"chr{chrom}.tsv") for chrom, part in GWAS.groupby("chr")]
    joined = save("".join(part.to_csv(index=False) for _, part in GWAS.groupby("chr")))
    for given in (paths, str(tmp_path / "chr*.tsv"), joined):
        assert_right(load(bed, given))
    write(GWAS.tail(2).assign(se=-1), "chr2.tsv")
    with pytest.raises(InputError, match=r"chr2\.tsv, line 2"):
        load(bed, paths)


def test_positions_in_ids_serve_regions_and_scans(bed, write):
    path = write(
        GWAS.assign(rsid=GWAS.chr.astype(str) + ":" + GWAS.pos.astype(str)).drop(
            columns=["chr", "pos"]
        )
    )
    assert len(load(bed, path, region="1:1-1000").variables) == 10
    sets = raybvs.scan(bed, sumstats=path, regions="auto", workers=1).credible_sets
    assert {"1:2100", "2:4500"} <= set(sets["variable"].to_pylist())


def test_the_size_of_a_study_of_cases_and_controls(bed, save, write):
    def vcf(about, keys, values):
        header = f"##fileformat=VCFv4.2\n{about}#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT t\n"
        rows = (
            f"{r.chr} {r.pos} {r.rsid} G A . . . ES:SE{keys} {r.beta}:{r.se}{values}\n"
            for r in GWAS.itertuples()
        )
        return save((header + "".join(rows)).replace(" ", "\t"), "gwas.vcf")

    assert load(bed, vcf("", ":SS:NC", ":100000:500")).design.n == 1990
    assert load(bed, vcf("", ":NS", ":600")).design.n == 600
    about = "##SAMPLE=<ID=t,TotalControls=99500,TotalCases=500>\n"
    assert load(bed, vcf(about, "", "")).design.n == 1990
    save(
        "samples:\n- sample_size: 100000\n  case_count: 500\n  control_count: 99500\n",
        "s.tsv-meta.yaml",
    )
    assert load(bed, write(GWAS.drop(columns="n"), "s.tsv")).design.n == 1990
    counted = write(GWAS.assign(Nca=50, Nco=350))
    assert (load(bed, counted).design.n, load(bed, counted, in_sample=True).design.n) == (175, 400)


def test_a_run_keeps_the_z_scores_that_format_2_read(bed, write, tmp_path, monkeypatch):
    path = write(GWAS.assign(se=GWAS.se * np.where(GWAS.index == 20, 0.98, 1)))
    with monkeypatch.context() as earlier:
        earlier.setattr("raybvs.data.sumstats.zscores.arbitrated", lambda rows, z, *_: (z, z != z))
        first = raybvs.fit_summary(bed, path, out=tmp_path / "run", iterations=500, workers=1)
    later = raybvs.resume(tmp_path / "run", iterations=2000)
    assert later.summary["z"] == first.summary["z"] != load(bed, path).variables["z"]


def test_an_odds_ratio_of_two_decimals(bed, write):
    dataset = load(bed, write(ODDS.round({"odds_ratio": 2})))
    variables = dataset.variables.to_pandas()
    has_sign = ODDS.odds_ratio.round(2) != 1
    np.testing.assert_allclose(variables.z[has_sign], Z[has_sign], atol=1e-3)
    text = "rsid ea oa or se p n\nrs1 A G 1.00 0.0004 1e-20 900\nrs9 A G 1.01 0.01 0.32 900\n"
    assert "'rs1' (|z| = 9.3: effect rounded to 0" in said(
        load(bed, write(pd.read_csv(io.StringIO(text), sep=" ")))
    )


def test_a_total_is_no_variant(bed, write):
    total = pd.DataFrame([{"rsid": "Total", "beta": 1.5, "se": 0.4, "p": 20}])
    with pytest.raises(InputError, match="summary row 'Total'"):
        load(bed, write(pd.concat([GWAS, total])))


def test_alleles_in_ids_sign_a_file_that_names_none(bed, write):
    pairs = np.where(SWAPPED < 0, ":A:G", ":G:A")
    ids = GWAS.chr.astype(str) + ":" + GWAS.pos.astype(str) + pairs
    dataset = load(bed, write(pd.DataFrame({"snp": ids, "z": Z * SWAPPED})), n=N)
    np.testing.assert_allclose(dataset.design.z, Z)
    assert "last alleles in the IDs" in said(dataset)


def test_with_its_own_ld_a_small_studys_p_value_gives_a_t_statistic(bed, write):
    frame = GWAS.assign(p=2 * distributions.t.sf(np.abs(Z), 398), n=400).drop(columns="se")
    np.testing.assert_allclose(load(bed, write(frame), in_sample=True).variables["z"], Z, atol=0.01)


def test_a_second_header_in_another_order_is_refused(bed, save):
    turned = GWAS.tail(30)[["rsid", "chr", "pos", "oa", "ea", *GWAS.columns[5:]]]
    path = save(GWAS.head(30).to_csv(index=False) + turned.to_csv(index=False))
    with pytest.raises(InputError, match="line 32: this header differs"):
        load(bed, path)


def test_a_matrix_with_its_rows_in_another_order_is_not_taken_for_genotypes(write, save):
    ld = pd.DataFrame(np.corrcoef(X.T), GWAS.rsid, GWAS.rsid).iloc[::-1]
    with pytest.raises(InputError, match="same order"):
        load(save(ld.to_csv(), "ld.csv"), write(GWAS), panel_size=400)


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_plinks_other_terms_are_no_tests_of_the_variant(tmp_path):
    rng = np.random.default_rng(1)
    bed = problems.write_plink(tmp_path / "set", X, X[:, 20] + rng.normal(size=400))
    shell("plink2 --bfile set --glm genotypic allow-no-covars --out g --memory 1000", tmp_path)
    path = next(tmp_path.glob("g.*.glm.linear"))
    assert "not marginal" in said(load(bed, path))


def test_two_causes_with_opposite_effects_are_not_taken_for_wrong_signs(write, tmp_path):
    """Each has its copies, and the file lists one group by the other allele."""
    rng = np.random.default_rng(0)
    first = rng.binomial(2, 0.3, 400)
    second = np.where(rng.random(400) < 0.7, first, rng.binomial(2, 0.3, 400))
    panel = np.repeat(np.c_[first, second], 4, axis=1).astype(float)
    z = np.corrcoef(panel.T)[:, [0, 4]] @ [25, -25]
    frame = GWAS.head(8)[["rsid", "n"]].assign(
        ea=list("AAAAGGGG"), oa=list("GGGGAAAA"), z=np.abs(z)
    )
    dataset = load(problems.write_plink(tmp_path / "set", panel), write(frame))
    np.testing.assert_allclose(dataset.design.z, z)
