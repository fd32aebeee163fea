"""One table says what goes together. It is checked before data are read, and the docs repeat it."""

import itertools
import re

import pytest

import raybvs
from raybvs.analysis import choice, support
from tests import problems
from tests.harness import ROOT, invoke, short_runs

# How each feature is asked for, where that is more than its own words.
FLAGS = {
    support.INDIVIDUALS: "",
    support.SUMSTATS: "--sumstats absent",
    support.PANEL: "--sumstats absent",
    support.BACKGROUND: "--kinship absent",
    support.NAMED_START: "--start rs1,rs2",
    support.SCAN: "",
    "--sigma-prior": "--sigma-prior 1,1",
    "--columns": "--columns z=Z",
    **{flag: f"{flag} 50" for flag in ("--n", "--panel-size", "--ld-variants", "--offset")},
}
AFTER_OPENING = {support.LD_MATRIX, support.BEYOND_MEMORY}


def features_in(cell):
    for part in cell.replace("`", "").strip().split("; "):
        is_list = part.startswith("--sampler ")
        yield from (f"--sampler {name}" for name in part[10:].split(", ")) if is_list else [part]


def test_the_docs_have_the_same_table():
    page = (ROOT / "docs/combinations.md").read_text().partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| (.+?) \|", page, re.M)[1:]
    documented = [tuple(set(features_in(cell)) for cell in row) for row in rows]
    assert documented == [(set(rule.these), set(rule.those)) for rule in support.RULES]


@pytest.mark.parametrize("rule", support.RULES, ids=lambda rule: rule.message[:40])
def test_each_pair_is_refused_before_any_file_is_opened(rule):
    for pair in itertools.product(rule.these, rule.those):
        if AFTER_OPENING.isdisjoint(pair):
            flags = " ".join(FLAGS.get(feature, feature) for feature in pair).split()
            flags += ["--sumstats", "absent"] * ("--in-sample" in pair and "--panel-size" in pair)
            for job in ["scan"] if support.SCAN in pair else ["run", "scan"]:
                refused = invoke(job, "absent", "--dry-run", *flags)
                assert refused.exit_code == 2 and "absent" not in refused.stderr, pair


def test_what_goes_together_gets_as_far_as_the_files():
    for flags in ("--slab mixture --option region_size=64", "--background --slab zellner"):
        assert "absent" in invoke("scan", "absent", "--dry-run", *flags.split()).stderr


def test_genotypes_that_would_need_the_disk_say_what_forbids_that():
    with pytest.raises(raybvs.InputError, match=r"10 MB is allowed.*regions, not --sampler lit"):
        raybvs.fit(*problems.wide(p=40), sampler="lit", memory="10MB")


@short_runs
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({}, "many signals, so the sampler is regions"),
        ({"options": {"thin": 1}}, "the sampler is parni, with models of up to 60"),
        ({"background": True}, "not searched for under a background"),
        ({"background": True, "options": {"working_set": 2000}}, "cut to 1,024"),
        ({"slab": "zellner", "max_size": 50}, "zellner allows models of 39"),
        ({"expected_size": 60}, "so 30 is used"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model")
def test_nothing_is_changed_in_silence(options, note, monkeypatch):
    monkeypatch.setattr(choice, "has_many_signals", lambda problem: True)
    result = raybvs.fit(*problems.wide(n=40, p=60), warmup=5, iterations=5, **options)
    assert note in " ".join(result.info["account"]["notes"])
