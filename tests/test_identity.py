"""Who is who: IDs, row numbers, lists, and the promise never to join the wrong rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from raybvs import InputError
from raybvs.data.load import load
from raybvs.data.study import Objects
from raybvs.models.linear.gaussian import Gaussian
from raybvs.settings import Inputs
from tests import problems
from tests.harness import read, values_of
from tests.problems import table, vcf_of

N = 24
X = problems.genotypes(N, 4, seed=2)
Y = np.round(np.random.default_rng(0).normal(size=N), 3)
AGE = 30 + np.arange(N) ** 2 % 13
ORDER = np.random.default_rng(1).permutation(N)
NUMBERS, WORDS = list(range(101, 101 + N)), [f"s{i}" for i in range(N)]
ONE_UP = list(range(1, N + 1))


def shuffled(*columns):
    return [[column[i] for column in columns] for i in ORDER]


def calls(ids, heading="taxa"):
    rows = [[name, *row] for name, row in zip(ids, X.astype(int), strict=True)]
    return table([[heading, "v0", "v1", "v2", "v3"], *rows])


def assert_clean(dataset, used=slice(None)):
    np.testing.assert_array_equal(dataset.design.trait.values, Y[used])
    np.testing.assert_allclose(values_of(dataset), X[used], atol=1e-12)


@pytest.mark.parametrize("heading", ["taxa", "IID", "f.eid", "<Trait>"])
@pytest.mark.parametrize("ids", [NUMBERS, WORDS, ONE_UP])
def test_ids_are_found_by_overlap_whatever_their_heading(heading, ids, save):
    pheno = save(table([["y", heading], *shuffled(Y, ids), [0.5, 9001]]))
    dataset = read(save(calls(ids), "g.csv"), pheno=pheno)
    assert_clean(dataset)
    assert f"{pheno}: joined by ID. 24 rows matched, and 1 matched nobody." in dataset.account.notes


@pytest.mark.parametrize("top", ['"","id","y"', ",IID,y", "Unnamed: 0,taxa,y", "X,line,y", "IID,y"])
@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_are_never_ids_traits_or_covariates(top, first, save):
    def numbered(values):
        return table([[k, *row] for k, row in enumerate(shuffled(ONE_UP, values), first)])

    covar = save(top.replace("y", "age") + "\n" + numbered(AGE), "c.csv")
    dataset = read(
        save(vcf_of(X, ONE_UP), "g.vcf"), pheno=save(f"{top}\n{numbered(Y)}"), covar=covar
    )
    assert_clean(dataset)
    np.testing.assert_array_equal(dataset.design.trait.covariates, [AGE])


def test_whole_numbers_that_were_saved_as_floats(save):
    pheno = save(table([["taxa", "y"], *shuffled(np.array(NUMBERS, float), Y)]))
    assert_clean(read(save(calls(NUMBERS), "g.csv"), pheno=pheno))


def test_a_whole_cohort_of_which_few_are_genotyped(save):
    strangers = [[k, 1.5] for k in range(5000, 5600)]
    pheno = save(table([["participant", "y"], *strangers, *shuffled(NUMBERS, Y)]))
    assert_clean(read(save(vcf_of(X, NUMBERS), "g.vcf"), pheno=pheno))


@pytest.mark.parametrize(
    ("ids", "rows", "message"),
    [
        (WORDS, [["taxa", "y"], *shuffled(NUMBERS, Y)], "no IDs in common"),
        (WORDS, [["y", "name"], *shuffled(Y, [f"t{i}" for i in ONE_UP])], "no IDs in common"),
        (NUMBERS, [["taxa", "y"], *shuffled(NUMBERS, Y) * 2], "individual '1.*more than once"),
        (NUMBERS, [["taxa", "y"], *shuffled(NUMBERS, Y)[:12] * 2], "more than once"),
        (ONE_UP, [["a", "b", "y"], *shuffled(ONE_UP, ONE_UP[::-1], Y)], "'a' and 'b' both hold"),
        (ONE_UP, list(enumerate(Y)), "counts the rows from 0"),
        (ORDER + 1, [["", "y"], *enumerate(Y, 1)], "has row numbers and no IDs"),
        (WORDS, [["IID", "y"], *shuffled(["s0", *map(str.upper, WORDS[1:])], Y)], "nearly matches"),
    ],
)
def test_a_doubtful_join_is_refused(ids, rows, message, save):
    with pytest.raises(InputError, match=message):
        read(save(vcf_of(X, ids), "g.vcf"), pheno=save(table(rows)))


def test_the_id_column_can_be_named(save):
    data = save(vcf_of(X, ONE_UP), "g.vcf")
    pheno = save(table([["a", "b", "y"], *shuffled(ONE_UP[::-1], ONE_UP, Y)]))
    assert_clean(read(data, pheno=pheno, trait="y", id_column="b"))
    with pytest.raises(InputError, match="No file has the --id-column 'c'"):
        read(data, pheno=save(table([["IID", "y"], *shuffled(ONE_UP, Y)])), id_column="c")
    ordered = read(
        data, pheno=save(table([["id", "y"], *zip(WORDS, Y, strict=True)])), id_column="none"
    )
    assert_clean(ordered)
    assert "joined in order" in str(ordered.account.notes)
    by_row = save(table([["", "y"], *enumerate(Y[np.argsort(ORDER)], 1)]))
    assert_clean(read(save(vcf_of(X, ORDER + 1), "g.vcf"), pheno=by_row, id_column=1))


def test_files_with_ids_are_joined_to_each_other_when_the_genotypes_have_none(save, tmp_path):
    np.save(tmp_path / "g.npy", X)
    pheno = save(table([["taxa", "y"], *zip(NUMBERS, Y, strict=True)]))
    covar = save(table([["line", "age"], *shuffled(NUMBERS, AGE)]), "c.csv")
    dataset = read(tmp_path / "g.npy", pheno=pheno, covar=covar, remove=save("101\n", "out"))
    assert_clean(dataset, slice(1, None))
    np.testing.assert_array_equal(dataset.design.trait.covariates, [AGE[1:]])
    with pytest.raises(InputError, match=r"'taxa'.*may hold IDs"):
        read(tmp_path / "g.npy", pheno=pheno)


def test_data_frames_are_joined_by_a_column_of_ids_too():
    frame = pd.DataFrame(X).add_prefix("v").assign(taxa=NUMBERS)
    y = pd.Series(Y, NUMBERS).iloc[ORDER]
    covariates = pd.DataFrame(shuffled(NUMBERS, AGE), columns=["line", "age"])
    dataset = load(Inputs(), Objects(frame, y, covariates), Gaussian)
    assert_clean(dataset)
    np.testing.assert_array_equal(dataset.design.trait.covariates, [AGE])


def test_a_series_keeps_its_order_beside_a_frame_with_no_index():
    dataset = load(Inputs(), Objects(pd.DataFrame(X), pd.Series(Y, ORDER)), Gaussian)
    assert_clean(dataset)
    assert "index" in dataset.account.warnings[0]


def test_another_family_is_another_individual(save, tmp_path):
    rows = [[f"f{i}", f"i{i}", Y[i]] for i in range(N)]
    rows[0][0], rows[1][0] = "g0", "0"
    dataset = read(problems.write_plink(tmp_path / "set", X), pheno=save(table(rows, " ")))
    assert_clean(dataset, slice(1, None))
    assert "'g0 i0' and 'f0 i0'" in dataset.account.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "i0\ni1\ni2\n",
        "f0 i0\n0 i1\ni2 i2\nw w\n",
        "i0\nf1 i1\nf2 i2\ni0\n",
        "i0,i1,i2",
        '"","x"\n"1","i0"\n"2","i1"\n"3","i2"\n',
        "reason;animal\nill;i0\nlost;i1\nill;i2\n",
        "f0 i0 0 0 1 -9\nf1 i1 0 0 1 -9\nf2 i2 0 0 2 -9\n",
        "f0_i0\r\nf1_i1\r\nf2_i2",
    ],
)
def test_lists_of_individuals(text, save, tmp_path):
    bed = problems.write_plink(tmp_path / "set", X, Y)
    assert_clean(read(bed, remove=save(text)), slice(3, None))


def test_a_list_that_matches_nobody(save, tmp_path):
    bed, listed = problems.write_plink(tmp_path / "set", X, Y), save("w1\nw2\n")
    account = read(bed, remove=listed, exclude=listed).account
    assert account.individuals.used == N and "2 matched nobody" in str(account.notes)
    assert "no IDs in common" in account.warnings[0] and "2 matched none" in account.warnings[1]
    with pytest.raises(InputError, match=r"no IDs in common.*'w1'"):
        read(bed, keep=listed)


@pytest.mark.parametrize(
    "text", ["rs1;rs2", '"","x"\n"1","rs1"\n"2","rs2"\n', "1 rs1 0 3 A G\n1 rs2 0 4 A G\n"]
)
def test_lists_of_variants(text, save, tmp_path):
    bed = problems.write_plink(tmp_path / "set", X, Y, ["1", "rs1", "rs2", "x"])
    assert read(bed, extract=save(text)).design.kept.tolist() == [1, 2]


ID_STYLES = [
    WORDS,
    NUMBERS,
    ONE_UP,
    list(range(N)),
    (ORDER + 1).tolist(),
    [f"{i:03}" for i in ONE_UP],
    [1234567890000 + i for i in ORDER],
    [f"{i // 4}.{i % 4}" for i in range(N)],
    [f"Line {i}" for i in range(N)],
]
HEADINGS = ["IID", "id", "taxa", "f.eid", "Sample Name", ""]
MISSING = ["NA", "", "nan", ".", "-9", "-999", "9999", "-99.0", "?", "#N/A"]


def untidy(draw, ids, columns):
    """A table's text, with its rows shuffled and its columns in the style of some program."""
    order, heading = draw(st.permutations(range(N))), draw(st.sampled_from(HEADINGS))
    columns = [(name, [cells[i] for i in order]) for name, cells in columns.items()]
    columns.insert(
        draw(st.sampled_from([0, len(columns)])) if heading else 0,
        (heading, [ids[i] for i in order]),
    )
    index = draw(st.sampled_from([None, range(N), ONE_UP, order])) if heading else None
    if index is not None:
        columns.insert(0, (draw(st.sampled_from(["", "Unnamed: 0", "index"])), list(index)))
    rows = list(zip(*([name, *cells] for name, cells in columns), strict=True))
    between = draw(st.sampled_from(",\t; "))
    if between == " " or draw(st.booleans()):
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    if rows[0][0] == '""' and draw(st.booleans()):
        rows[0] = rows[0][1:]
    return table(rows, between), order


@settings(max_examples=150)
@given(st.data())
def test_an_untidy_study_is_the_clean_one_or_is_refused(tmp_path_factory, data):
    folder, draw = tmp_path_factory.mktemp("untidy"), data.draw
    ids, code = draw(st.sampled_from(ID_STYLES)), draw(st.sampled_from(MISSING))
    lacking = draw(st.sets(st.integers(0, N - 1), max_size=3))
    trait = [code if i in lacking else Y[i] for i in range(N)]
    genotypes = {f"v{j}": X[:, j].astype(int).tolist() for j in range(4)}
    text, order = untidy(draw, ids, genotypes)
    if draw(st.booleans()) and " " not in str(ids[0]):
        text, order = vcf_of(X, ids), range(N)
    files = {
        "g": text,
        "y": untidy(draw, ids, {"y": trait})[0],
        "c": untidy(draw, ids, {"age": AGE})[0],
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    codes = [code] if draw(st.booleans()) else []
    try:
        dataset = read(folder / "g", pheno=folder / "y", covar=folder / "c", missing_codes=codes)
    except InputError as error:
        event("refused")
        assert "--id-column" in str(error) or (not codes and "--missing-codes" in str(error))
        return
    used = [i for i in order if i not in lacking]
    assert_clean(dataset, used)
    np.testing.assert_array_equal(dataset.design.trait.covariates, [AGE[used]])
