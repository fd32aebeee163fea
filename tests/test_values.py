"""What is missing and what a value means: codes, ploidy, labels, chromosomes and prediction."""

import numpy as np
import pytest

import raybvs
from raybvs import InputError
from tests import problems
from tests.harness import read, values_of
from tests.problems import table, vcf_of, vcf_text

N = 30
X = problems.genotypes(N, 4, seed=2)
RNG = np.random.default_rng(0)
Y, HEIGHT = np.round(2 * X[:, 1] + RNG.normal(0, 0.3, N), 2), np.round(RNG.normal(170, 8, N))
IDS = [f"i{i}" for i in range(N)]


def sheet(**columns):
    return table([["IID", *columns], *zip(IDS, *columns.values(), strict=True)])


def spoiled(values, *codes):
    return [*codes, *values[len(codes) :]]


def genotype_table(values):
    return sheet(**{f"v{j}": [f"{v:g}" for v in column] for j, column in enumerate(values.T)})


@pytest.fixture
def bed(tmp_path):
    return problems.write_plink(tmp_path / "set", X, Y)


@pytest.fixture
def pheno(save):
    return save(sheet(y=Y), "y.csv")


@pytest.mark.parametrize("code", [-9, -1, 5, 9, 99, -999])
@pytest.mark.parametrize("scale", [1, 0.93])
def test_a_code_among_genotypes_stops_the_run_until_it_is_declared(code, scale, save, pheno):
    values, gaps = X * scale, np.arange(N) % 7 == 0
    values[gaps, 1] = code
    data = save(genotype_table(values))
    with pytest.raises(InputError, match=f"'v1' has the value {code}.*--missing-codes {code} "):
        read(data, pheno=pheno)
    flag = {"minus_nine": "missing"} if code == -9 else {"missing_codes": code}
    dataset = read(data, pheno=pheno, **flag)
    assert dataset.design.matrix.mean[1] == pytest.approx(values[~gaps, 1].mean())
    assert dataset.variables["missing_rate"].to_pylist() == [0, 5 / N, 0, 0]
    assert "Missing calls: 4.17%" in str(dataset.account.notes) and not dataset.account.warnings
    assert read(data, pheno=pheno, missing_codes="off").account.warnings


def test_other_codings_are_not_taken_for_codes(save, pheno):
    centred = read(save(genotype_table(X - 1)), pheno=pheno)
    np.testing.assert_allclose(centred.variables["frequency"], X.mean(axis=0) / 2)
    measured = read(save(genotype_table(np.round(RNG.normal(0, 5, (N, 40))))), pheno=pheno)
    assert not centred.account.warnings + measured.account.warnings
    assert measured.variables["frequency"].null_count == 40
    threes = np.where(np.eye(N, 4), 3, X)
    assert (
        "if 3 means missing" in read(save(genotype_table(threes)), pheno=pheno).account.warnings[0]
    )


@pytest.mark.parametrize(
    "values",
    [
        spoiled(HEIGHT / 7 - 24, -999),
        spoiled(HEIGHT - 170.5, 9999, -999, -999),
        spoiled(HEIGHT, *[-99] * 12),
        spoiled(HEIGHT, 999.9),
        spoiled(np.arange(N) % 2 + 1, 9, 9),
    ],
)
def test_a_code_in_a_trait_or_covariate_stops_the_run(values, save, bed):
    path = save(sheet(x=values))
    for flag in ("pheno", "covar"):
        with pytest.raises(InputError, match=r"'x'.*--missing-codes x="):
            read(bed, **{flag: path})
        assert read(bed, **{flag: path}, missing_codes="off").account.warnings
        declared = read(bed, **{flag: path}, missing_codes="-999,9999,-99,999.9,x=9")
        assert declared.account.individuals.used < N and not declared.account.warnings


@pytest.mark.parametrize(
    "values",
    [
        spoiled(HEIGHT, 1.72),
        spoiled(HEIGHT, 1720, 1810),
        spoiled(HEIGHT, *[0] * 9),
        spoiled(np.arange(N) % 9, -3, -1, -1, -3),
    ],
)
def test_an_outlier_is_warned_of(values, save, bed):
    with pytest.warns(UserWarning, match="The covariate 'x'.*lies between"):
        raybvs.fit(bed, covar=save(sheet(x=values)))


def test_a_code_may_be_for_one_column(save, bed):
    covar = save(sheet(height=spoiled(HEIGHT, 0, 0), male=np.arange(N) % 2))
    assert read(bed, covar=covar, missing_codes="height=0").account.individuals.used == N - 2


@pytest.mark.parametrize(
    ("labels", "terms", "warning"),
    [
        (["1", "2", "3", "4A"], ["2", "3", "4A"], None),
        (["1.1", "1.10", "1.2"], ["1.10", "1.2"], "differ only"),
        (["a", "b", "NONE"], ["b"], None),
        (["A+", "A-", "B"], ["A-", "B"], None),
        (["a", "b", "unknown"], ["b", "unknown"], "If it means missing"),
        (["1", "2", "-999"], ["1", "2"], "If it means missing"),
        (["north", "North", "north."], ["north", "north."], "differ only"),
        (["Zürich", "Zu\u0308rich"], ["Zürich"], r"Zu\u0308rich"),
    ],
)
def test_labels_are_text(labels, terms, warning, save, bed):
    account = read(bed, covar=save(sheet(c=np.resize(labels, N))), categorical="c").account
    assert [term.level for term in account.covariates] == terms
    assert warning in account.warnings[0] if warning else not account.warnings


@pytest.mark.parametrize(
    "words", [("AD", "control"), ("CAD", "Ctrl"), ("T2D", "non-T2D"), ("asthma", "healthy")]
)
def test_the_control_is_never_the_case(words, save, bed):
    dataset = read(bed, "binomial", pheno=save(sheet(y=[words[0]] * 6 + [words[1]] * 24)))
    assert dataset.design.trait.values.tolist() == [1] * 6 + [0] * 24


def test_plinks_code_in_a_fam_is_warned_of(tmp_path):
    bed = problems.write_plink(tmp_path / "set", X, np.arange(N) % 3)
    assert "PLINK's code" in read(bed).account.warnings[0]


@pytest.mark.parametrize(
    ("labels", "asked", "kept"),
    [
        ("1 23 29 X", "1-29", [0, 1, 2]),
        ("1 23 26 X", "23", [1]),
        ("1 23 26 X", "X", [3]),
        ("1 2 X MT", "23,chrM", [2, 3]),
        ("1 2 23 26", "chrX", [2]),
        ("1 2 X Y", "1-29", [0, 1]),
        ("Chr01 Chr02 Chr10 Chr11", "1-10", [0, 1, 2]),
    ],
)
def test_chromosome_aliases(labels, asked, kept, save, pheno):
    data = save(vcf_of(X, IDS, labels.split()), "g.vcf")
    assert read(data, pheno=pheno, chr=asked).design.kept.tolist() == kept


def test_polyploids_are_counted_and_filtered_by_their_ploidy(save, pheno):
    copies = X + np.roll(X, 1, axis=0)
    copies[:, 0] = np.arange(N) < 5
    for data in (save(vcf_of(copies, IDS, ploidy=4), "g.vcf"), save(genotype_table(copies))):
        dataset = read(data, pheno=pheno, maf=0.05)
        assert dataset.variables["status"][0].as_py() == "below --maf"
        np.testing.assert_allclose(values_of(dataset), copies[:, 1:], atol=1e-12)
        np.testing.assert_allclose(dataset.variables["frequency"], copies.mean(axis=0) / 4)
        assert not dataset.account.warnings


def test_dosages_fall_back_to_calls_and_share_their_ploidy_rule(save):
    records = [
        "X 1 haploid G A . . . GT:DS 0:0.1 1:0.9 0/1:1.2 .:0.5",
        "1 2 partly G A . . . GT:DS 0/0 1/1:. 0/1:0.8 .:0.5",
        "1 3 called G A . . . GT 0/0 1/1 0/1 0/0",
        "1 4 neither G A . . . DP 7 7 7 7",
    ]
    dataset = read(
        save(vcf_text(records).rstrip(), "g.vcf"), pheno=save("1\n5\n2\n4\n"), dosage=True
    )
    expected = [[0.2, 1.8, 1.2, 1], [0, 2, 0.8, 0.5], [0, 2, 1, 0]]
    np.testing.assert_allclose(values_of(dataset).T, expected, atol=1e-7)
    assert dataset.variables["status"][3].as_py() == "no GT or DS"


@pytest.mark.parametrize("cut", [2, 3, 4, 5])
def test_a_vcf_cut_in_its_last_call_is_refused(cut, save, pheno):
    with pytest.raises(InputError, match="truncated"):
        read(save(vcf_of(X, IDS)[:-cut], "g.vcf"), pheno=pheno)


def test_identical_variants_are_mentioned(tmp_path):
    bed = problems.write_plink(tmp_path / "set", X[:, [0, 1, 2, 1, 1]], Y)
    assert "Duplicates: 2 variables" in str(read(bed).account.notes)


def test_predict_reads_data_as_the_run_did(save, pheno, tmp_path):
    dosages = np.round(np.abs(X - RNG.uniform(0, 0.4, X.shape)), 2)

    def vcf(chrom):
        calls = ([f"0/{int(d > 1)}:{d}" for d in column] for column in dosages.T)
        return vcf_text(
            [f"{chrom} {j + 1} . G A . . . GT:DS {' '.join(c)}" for j, c in enumerate(calls)], IDS
        )

    covar = save(sheet(h=spoiled(HEIGHT, -999)), "c.csv")
    options = {"dosage": True, "covar": covar, "missing_codes": -999}
    raybvs.fit(save(vcf("1"), "g.vcf"), pheno=pheno, out=tmp_path / "run", **options)
    result = raybvs.open_run(tmp_path / "run")
    with pytest.warns(UserWarning, match="1 individuals lack covariates"):
        predicted = result.predict(save(vcf("chr1"), "new.vcf"), covar=covar)
    intercept, slope = result.covariate_effects["mean"].to_pylist()
    heights = np.array(spoiled(HEIGHT, HEIGHT[1:].mean()))
    np.testing.assert_allclose(
        predicted, intercept + slope * heights + dosages @ result.beta, atol=1e-5
    )


@pytest.mark.parametrize(
    ("asked", "names"),
    [
        ("PC1-PC3", "PC1 PC2 PC3"),
        ("pc2-3,a-b", "PC2 PC3 a-b"),
        ("age-PC1", "age PC3 PC1"),
        ("1-2", "age PC3"),
    ],
)
def test_ranges_of_columns(asked, names, save, bed):
    columns = {name: RNG.uniform(size=N) for name in ("age", "PC3", "PC1", "a-b", "PC2")}
    account = read(bed, covar=save(sheet(**columns)), covariates=asked).account
    assert [term.name for term in account.covariates] == names.split()


def test_covariate_files_add_columns_and_not_rows(save, bed):
    first = save(sheet(age=HEIGHT), "a.csv")
    second = save(sheet(age=HEIGHT, male=np.arange(N) % 2), "b.csv")
    assert [t.name for t in read(bed, covar=[first, second]).account.covariates] == ["age", "male"]
    with pytest.raises(InputError, match="one name and different values"):
        read(bed, covar=[first, save(sheet(age=HEIGHT[::-1]))])
