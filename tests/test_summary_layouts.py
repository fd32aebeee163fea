"""One GWAS, written at random in every layout, gives the clean result or says why not."""

import itertools
import re
from collections import Counter

import numpy as np
import pytest

import raybvs
from tests import problems
from tests.test_summary_checks import GWAS, X, Z
from tests.test_summary_files import FORMATS

DRAWS = 4  # For each format.
OPTIONAL = re.compile(r"(?i)se|standard_error|stderr|sebeta|p|pval|p_value|p-value|p\.value")


def written(name, rng):
    """The text of the GWAS, with random alleles, strands, rounding, order, copies and gaps."""
    header, template = FORMATS[name]
    digits = rng.choice([2, 3, 8])
    rows = [*rng.permutation(len(GWAS)), *rng.choice(len(GWAS), rng.choice([0, 3]))]
    signs = rng.choice([1, -1], len(GWAS))
    strands = rng.choice(["AG", "TC"], len(GWAS)) if rng.random() < 0.5 else ["AG"] * len(GWAS)
    lines = []
    for j in rows:
        row, sign = GWAS.iloc[j], signs[j]
        pair = ("AG" if name == "PLINK 2" else strands[j])[::sign]
        b, p = sign * row.beta, row.p
        rough = {"b": b, "minus": -b, "se": row.se, "p": p}
        finer = {"z": sign * Z[j], "odds": np.exp(b), "lp": -np.log10(p), "chi": Z[j] ** 2}
        fields = {key: f"{value:.{digits}g}" for key, value in rough.items()}
        fields |= {key: f"{value:.{digits + 2}g}" for key, value in finer.items()}
        fields |= dict(zip("EOeo", pair + pair.lower(), strict=True))
        site = {"c": row.chr, "pos": row.pos, "id": row.rsid, "n": row.n}
        lines += template.format(f=0.5 + sign * (row.eaf - 0.5), **site, **fields).split("\n")
    table = [line.split(" ") for line in lines]
    optional = [k for k, word in enumerate(header.split(" ")) if OPTIONAL.fullmatch(word)]
    if optional and rng.random() < 0.4:
        gap = rng.choice(optional)
        table = [[*row[:gap], "NA", *row[gap + 1 :]] for row in table]
    between = "\t" if "VCF" in name else rng.choice(["\t", " ", ";"])
    return "\n".join([header.replace(" ", between), *map(between.join, table)]) + "\n"


def by_position(result):
    """The PIPs, and the effects of the allele A or its complement, in the panel's order."""
    summary = result.summary.to_pandas().query("status == 'ok'").sort_values("pos")
    signs = np.where(summary.effect_allele.isin(["A", "T"]), 1, -1)
    return summary.pip.to_numpy(), signs * summary.beta.to_numpy()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    bed = problems.write_plink(tmp_path_factory.mktemp("panel") / "set", X)
    return bed, by_position(raybvs.fit_summary(bed, GWAS, workers=1))


def test_every_layout_gives_the_clean_pips_and_signs_or_says_why_not(clean, save):
    bed, (pip, beta) = clean
    outcomes = Counter()
    for name, draw in itertools.product(FORMATS, range(DRAWS)):
        path = save(written(name, np.random.default_rng([draw, *name.encode()])))
        try:
            found = by_position(raybvs.fit_summary(bed, path, n=50_000, workers=1))
        except (raybvs.InputError, UserWarning) as fault:
            outcomes[re.sub(r".*(no z|few digits).*", r"\1", str(fault))] += 1
            continue
        np.testing.assert_allclose(found[0], pip, atol=0.05, err_msg=name)
        assert (np.sign(found[1]) == np.sign(beta))[pip > 0.1].all(), name
    print(outcomes)
    assert outcomes.keys() <= {"no z", "few digits"}
    assert outcomes.total() < 0.1 * DRAWS * len(FORMATS)
