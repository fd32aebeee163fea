"""Phenotype files, covariate files and tables, as people really save them."""

import gzip
import re

import numpy as np
import pytest

from raybvs import InputError
from tests import problems
from tests.harness import read, values_of

N = 14
X = problems.genotypes(N, 4, seed=2)
TRAIT = np.round(np.random.default_rng(0).normal(0, 900, N), 2)
AGE = np.arange(N) ** 2 % 31 + 0.5
ROWS = [[f"f{i}", f"i{i}", f"{TRAIT[i]:.2f}", f"{AGE[i]}"] for i in range(N)]
CLEAN = "".join("\t".join(row) + "\n" for row in [["FID", "IID", "height", "age"], *ROWS])


def commas(text):
    return text.replace(".", ",")


def grouped(text, mark):
    return re.sub(r"(\d)(\d{3}[.,])", rf"\1{mark}\2", text)


def quoted(text):
    return re.sub(r"[^\t\n]+", r'"\g<0>"', text).replace("\t", ",")


SAVED_AS = {
    "spaces": lambda text: text.replace("\t", "   "),
    "tabs and spaces": lambda text: re.sub(r"(?m)^(\w+)\t", r"\1 ", text),
    "csv": lambda text: text.replace("\t", ","),
    "csv with spaces": lambda text: text.replace("\t", ", "),
    "quoted": quoted,
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("Größe\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "trailing tabs": lambda text: text.replace("\n", "\t\t\n"),
    "blank rows": lambda text: "\n" + text.replace("\nf3", "\n\n\t\t\t\nf3") + "\n\n",
    "title": lambda text: "Heights of cohort 2, spring\n\n" + text,
    "padded title": lambda text: ("Heights\t\t\t\n\t\t\t\n" + text).replace("\t", ";"),
    "comments": lambda text: "# made by hand\n" + text + "# the end\n",
    "sep line": lambda text: "sep=;\n" + text.replace("\t", ";"),
    "empty first column": lambda text: re.sub(r"(?m)^(?=.)", ",", text.replace("\t", ",")),
    "decimal commas": commas,
    "semicolons": lambda text: commas(text).replace("\t", ";"),
    "spaces and decimal commas": lambda text: commas(text).replace("\t", " "),
    "thousands": lambda text: quoted(grouped(text, ",")),
    "continental thousands": lambda text: grouped(commas(text), "."),
    "unicode minus": lambda text: text.replace("-", "−"),
    "ids last": lambda text: re.sub(r"(?m)^(\w+\t\w+)\t(.*)$", r"\2\t\1", text),
    "remarks": lambda text: text.replace("\n", "\tseen twice\n"),
    "full-width digits": lambda text: text.replace(".5", ".\uff15"),
    "other case": lambda text: text.replace("FID\tIID\theight", "#fid\tiid\tHEIGHT"),
}


@pytest.fixture
def bed(tmp_path):
    return problems.write_plink(tmp_path / "set", X)


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(way, save, bed):
    path = save(SAVED_AS[way](CLEAN))
    design = read(bed, pheno=path, trait="height", covar=path, covariates="age").design
    np.testing.assert_array_equal(design.trait.values, TRAIT)
    np.testing.assert_array_equal(design.trait.covariates, [AGE])
    if way != "tabs and spaces":  # In a table, "f0 i0" is one field.
        table = read(path, trait="height")
        np.testing.assert_array_equal(table.design.trait.values, TRAIT)
        np.testing.assert_allclose(values_of(table)[:, 0], AGE)


@pytest.mark.parametrize(
    "text",
    [
        "".join(" ".join(row) + "\n" for row in ROWS),
        "".join(" ".join(row) + "\n" for row in [*ROWS[::-1], ["f", "stranger", "1", "2"]]),
        "IID,y\n" + "".join(f"{row[1]},{row[2]}\n" for row in ROWS[::-1]),
        "mouse,y\n" + "".join(f"{row[1]},{row[2]}\n" for row in ROWS[::-1]),
        "y age\n" + "".join(f"{row[1]} {row[2]} {row[3]}\n" for row in ROWS[::-1]),
        "".join(f"0 {row[1]} {row[2]}\n" for row in ROWS[::-1]),
        "".join(f"{row[2]}\t{row[3]}\n" for row in ROWS),
        "".join(f"{row[2]}\n" for row in ROWS),
        "y\n" + "".join(f"{commas(row[2])}\n" for row in ROWS),
    ],
)
def test_every_header_and_id_convention(text, save, bed):
    np.testing.assert_array_equal(read(bed, pheno=save(text)).design.trait.values, TRAIT)


def test_two_numbers_that_ran_together_spoil_only_their_own_columns(save, bed):
    lines = [f"{row[2]}\t0.1234\t5.678\t{row[3]}\t\n" for row in ROWS]
    lines[0], lines[5] = (lines[i].replace("0.1234\t5.678", "0.12345.678") for i in (0, 5))
    path = save("".join(lines))
    np.testing.assert_array_equal(read(bed, pheno=path, trait=4).design.trait.values, AGE)
    with pytest.raises(InputError, match=r"line 1.*0\.12345\.678"):
        read(bed, pheno=path, trait=3)


def test_missing_values_are_dropped_and_counted(save, bed):
    rows = [row.copy() for row in ROWS[1:]]
    for row, spelling in zip(rows, ["NA", "NaN", "", "-9"], strict=False):
        row[2] = spelling
    rows[6][3] = "na"
    path = save("FID,IID,y,age\n" + "".join(",".join(row) + "\n" for row in rows))
    dataset = read(bed, pheno=path, covar=path, minus_nine="missing")
    dropped = {"not in the phenotype file": 1, "missing the trait": 4, "missing a covariate": 1}
    assert dataset.account.individuals.dropped == dropped


def test_minus_nine_is_missing_unless_it_has_neighbours(save, bed):
    def trait(values, **options):
        return read(
            bed, pheno=save("".join(f"{v}\n" for v in values)), **options
        ).design.trait.values

    assert len(trait([-9, *range(N - 1)])) == N - 1
    with pytest.raises(InputError, match="--minus-nine"):
        trait([-9, -8.5, *range(N - 2)])
    assert trait([-9, -8.5, *range(N - 2)], minus_nine="value")[0] == -9


def test_ids_are_text(save, tmp_path):
    ids = ["007", "7", "1234567890123", "1234567890124", *map(str, range(20, 30))]
    bed = problems.write_plink(tmp_path / "set", X)
    save("".join(f"0 {name} 0 0 0 -9\n" for name in ids), "set.fam")
    lines = [f"0 {name} {value}\n" for name, value in zip(ids, TRAIT, strict=True)]
    np.testing.assert_array_equal(
        read(bed, pheno=save("".join(lines[::-1]))).design.trait.values, TRAIT
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(f"\t{AGE[4]}\n", "\n", 1), r"line 6: found 3 fields where 4"),
        (CLEAN.replace(ROWS[4][2], "tall"), r"line 6, column 'height': found 'tall'"),
        (CLEAN.replace(ROWS[4][2], "inf"), r"line 6, column 'height': found 'inf'"),
        (CLEAN.split("\n", 1)[1].replace(ROWS[0][2], "tall"), r"line 1, column 3.*'tall'"),
        (CLEAN.replace("\ti", "\tmouse"), r"no IDs in common.*'f0 mouse0'.*'f0 i0'"),
        ("".join(f"{i} {100 + i} {i % 3}\n" for i in range(N)), "no IDs in common"),
        (CLEAN + "\t".join(ROWS[3]), "lists the individual 'f3 i3' more than once"),
        ("1.5\n2.5\n", f"has 2 rows but .* has {N} individuals"),
        ("4\n" * N, "is constant"),
        ("".join(f"{i},25\n" for i in range(N)), "may be one number or two"),
        ("IID\ty\n" + "".join(f"i{i}\t{i + 1},250\n" for i in range(N)), "--decimal"),
        ("", "is empty"),
        (b"PK\x03\x04....", "not a readable workbook"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
    ],
)
def test_a_fault_is_named_with_its_place(text, message, save, bed):
    with pytest.raises(InputError, match=message):
        read(bed, pheno=save(text))


def test_a_total_row_is_not_taken_for_an_individual(save):
    with pytest.raises(InputError, match="line 16: remove the summary row 'Total'"):
        read(save(CLEAN + "Total\t\t1\t2\n"), trait="height")


def test_a_stray_byte_spoils_only_itself(save, bed):
    rows = "".join(f"i{i},{['Zürich', 'Oslo'][i % 2]}\n" for i in range(N))
    covar = save(b"Gr\xf6sse\nIID,site\n" + rows.encode(), "covar.txt")
    account = read(bed, pheno=save(CLEAN), covar=covar).account
    assert account.covariates[0].name == "site=Zürich" and "Windows-1252" in str(account.notes)


def test_an_empty_covariate_is_named(save, bed):
    covar = save("IID,age,bmi\n" + "".join(f"i{i},{i},\n" for i in range(N)), "covar.txt")
    with pytest.raises(InputError, match="'bmi' has no values"):
        read(bed, pheno=save(CLEAN), covar=covar)


def test_a_fam_with_no_trait_points_to_pheno(bed):
    with pytest.raises(InputError, match=r"−9.*--pheno"):
        read(bed)


@pytest.mark.parametrize(
    ("codes", "used", "cases"),
    [(["0", "1"], 14, 7), (["1", "2", "0"], 10, 5), (["Control", "case"], 14, 7)],
)
def test_binary_codings(codes, used, cases, save, bed):
    dataset = read(
        bed,
        "binomial",
        pheno=save("y\n" + "".join(f"{c}\n" for c in np.resize(codes, N)))
        if codes[0].isdigit()
        else save("IID y\n" + "".join(f"i{i} {codes[i % 2]}\n" for i in range(N))),
    )
    assert (len(dataset.design.trait.values), dataset.design.trait.values.sum()) == (used, cases)
    assert dataset.design.trait.values[1] == 1 and f"{cases} cases" in " ".join(
        dataset.account.notes
    )


def test_a_gaussian_score_keeps_its_zeros(save, bed):
    assert (
        len(read(bed, pheno=save("".join(f"{i % 3}\n" for i in range(N)))).design.trait.values) == N
    )


def test_covariates_are_expanded_and_the_redundant_ones_named(save, bed):
    rows = [f"i{i} 1 {'abc'[i % 3]} {i % 2} {1 - i % 2} {i % 4}\n" for i in range(N)]
    covar = save("IID ones site male female batch\n" + "".join(rows), "covar.txt")
    account = read(bed, pheno=save(CLEAN), covar=covar, categorical="batch").account
    names = [term.name for term in account.covariates]
    assert names == ["site=b", "site=c", "male", "batch=1", "batch=2"]
    assert all(
        f"{name!r} is dropped" in " ".join(account.notes) for name in ("ones", "female", "batch=3")
    )


def test_too_many_covariates_are_refused(save, bed):
    covar = save(
        "\n".join(" ".join(map(str, row)) for row in np.random.default_rng(0).random((N, N))), "c"
    )
    with pytest.raises(InputError, match="too few"):
        read(bed, pheno=save(CLEAN), covar=covar)
