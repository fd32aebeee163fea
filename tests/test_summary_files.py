"""Files of summary statistics and of LD, and the matching of their variants."""

import gzip
import shutil

import numpy as np
import pytest
import scipy.sparse
from scipy import stats as distributions

from raybvs import InputError
from raybvs.data.study import Objects
from raybvs.data.sumstats import rows
from raybvs.data.sumstats.load import load_summary
from raybvs.settings import Inputs, parse
from tests import problems
from tests.problems import region, table, vcf_text
from tests.test_formats import needs_tools, shell

P, N = 24, 9000
X, Z = region(2, P, {10: 7})
X[:, ::3], Z[::3] = 2 - X[:, ::3], -Z[::3]
R, SE = np.corrcoef(X.T), np.random.default_rng(0).uniform(0.01, 0.02, P)

# A header, and a row in which E and O are the effect and the other allele.
FORMATS = {
    "GWAS-SSF": (
        "chromosome base_pair_location effect_allele other_allele beta standard_error "
        "effect_allele_frequency p_value rsid n",
        "{c} {pos} {E} {O} {b} {se} #NA {p} {id} {n}",
    ),
    "GWAS-SSF odds": (
        "chromosome base_pair_location effect_allele other_allele odds_ratio standard_error "
        "neg_log_10_p_value n",
        "{c} {pos} {E} {O} {odds} #NA {lp} {n}",
    ),
    "harmonised": (
        "hm_rsid hm_chrom hm_pos hm_other_allele hm_effect_allele hm_beta chromosome "
        "base_pair_location effect_allele other_allele beta standard_error n",
        "{id} {c} {pos} {O} {E} {b} 9 1 {O} {E} {minus} {se} {n}",
    ),
    "PLINK 1.9": (
        "CHR SNP BP A1 TEST NMISS BETA STAT P",
        "{c} {id} {pos} {E} ADD {n} {b} {z} {p}\n{c} {id} {pos} {E} AGE {n} 1 50 0",
    ),
    "PLINK 2": (
        "#CHROM POS ID REF ALT A1 TEST OBS_CT OR LOG(OR)_SE Z_STAT P ERRCODE",
        "{c} {pos} {id} G A {E} ADD {n} {odds} {se} {z} {p} .",
    ),
    "regenie": (
        "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA",
        "{c} {pos} {id} {O} {E} {f} {n} ADD {b} {se} {chi} {lp} NA",
    ),
    "SAIGE": (
        "CHR POS MarkerID Allele1 Allele2 AF_Allele2 BETA SE Tstat var p.value N_case N_ctrl",
        "{c} {pos} {id} {O} {E} {f} {b} {se} 7 1 {p} 3000 9000",
    ),
    "BOLT-LMM": (
        "SNP CHR BP GENPOS ALLELE1 ALLELE0 A1FREQ F_MISS BETA SE P_BOLT_LMM_INF",
        "{id} {c} {pos} 0.5 {E} {O} {f} 0 {b} {se} {p}",
    ),
    "GEMMA": (
        "chr rs ps n_miss allele1 allele0 af beta se p_wald",
        "{c} {id} {pos} 0 {E} {O} {f} {b} {se} {p}",
    ),
    "METAL": (
        "MarkerName Allele1 Allele2 Effect StdErr P-value Direction",
        "{id} {e} {o} {b} {se} {p} ++-?",
    ),
    "METAL weights": (
        "MarkerName Allele1 Allele2 Weight Zscore P-value",
        "{c}:{pos} {e} {o} {n} {z} {p}",
    ),
    "COJO": (
        "SNP A1 A2 freq b se p N",
        "{id} {E} {O} {f} {b} {se} {p} {n}",
    ),
    "fastGWA": (
        "CHR SNP POS A1 A2 N AF1 BETA SE P",
        "{c} {id} {pos} {E} {O} {n} {f} {b} {se} {p}",
    ),
    "LDSC": (
        "SNP N Z A2 A1",
        "{id} {n} {z} {O} {E}",
    ),
    "FinnGen": (
        "#chrom pos ref alt rsids nearest_genes pval mlogp beta sebeta af_alt",
        "{c} {pos} {O} {E} {id},rs0{pos} A,B {p} {lp} {b} {se} {f}",
    ),
    "GCTA": ("Chr SNP bp A1 A2 Freq b se p", "{c} {id} {pos} {E} {O} {f} {b} {se} {p}"),
    "PGC daner": (
        "CHR SNP BP A1 A2 FRQ_A_9 FRQ_U_9 INFO OR SE P ngt Nca Nco",
        "{c} {id} {pos} {E} {O} {f} {f} 1 {odds} {se} {p} 0 3000 9000",
    ),
    "eQTL Catalogue": (
        "molecular_trait_id chromosome position ref alt variant pvalue beta se rsid",
        "gene {c} {pos} {O} {E} chr{c}_{pos}_{O}_{E} {p} {b} {se} {id}",
    ),
    "GTEx": (
        "gene_id variant_id tss_distance pval_nominal slope slope_se",
        "gene chr{c}_{pos}_{O}_{E}_b38 5 {p} {b} {se}",
    ),
    "GWAS-VCF": (
        "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT bmi",
        "{c} {pos} {id} {O} {E} . PASS AF=1;X=2 ES:SE:LP:SS {b}:{se}:{lp}:{n}",
    ),
}


def text_of(name, between="\t"):
    """Every other variant has its alleles the other way round from the panel's."""
    lines = [FORMATS[name][0]]
    for j, (sign, value, se) in enumerate(zip(np.resize([1, -1], P), Z, SE, strict=True)):
        site = dict(zip("EOeo", "AG"[::sign] + "ag"[::sign], strict=True))
        b, p = sign * value * se, 2 * distributions.norm.sf(abs(value))
        site |= {
            "c": 1 + 2 * j // P,
            "pos": 100 * j + 100,
            "id": f"rs{j}",
            "n": N,
            "se": se,
            "p": p,
        }
        site |= {"b": b, "minus": -b, "z": b / se, "odds": np.exp(b), "lp": -np.log10(p)}
        site["chi"] = value**2
        lines.append(FORMATS[name][1].format(f=0.5 + sign * (X[:, j].mean() / 2 - 0.5), **site))
    return "\n".join(lines).replace(" ", between) + "\n"


def load(data, sumstats, **options):
    return load_summary(parse(Inputs, {"data": data, "sumstats": sumstats} | options), Objects(), 1)


def assert_aligned(dataset):
    """z and LD are for the same alleles, whichever those are."""
    design = dataset.design
    signs = np.sign(design.z * Z)
    np.testing.assert_allclose(np.abs(design.z), np.abs(Z), atol=1e-6)
    np.testing.assert_allclose(
        design.correlations(np.arange(P)) * np.outer(signs, signs), R, atol=1e-5
    )
    np.testing.assert_allclose(design.z * np.sign(design.units), dataset.variables["z"])


@pytest.fixture
def bed(tmp_path):
    return problems.write_plink(tmp_path / "set", X)


@pytest.mark.parametrize("between", ["\t", "   "])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format(name, between, save, bed):
    n = None if "{n}" in FORMATS[name][1] or name == "SAIGE" else N
    dataset = load(bed, save(gzip.compress(text_of(name, between).encode())), n=n)
    assert_aligned(dataset)
    np.testing.assert_allclose(dataset.design.z, Z, atol=1e-6)
    assert dataset.variables["effect_allele"].to_pylist()[:2] == ["A", "G"]
    assert dataset.account.summary.format.startswith(name.split()[0])
    assert dataset.design.n == N and not dataset.account.warnings


def test_another_format_has_its_columns_named(save, bed):
    path = save(text_of("COJO").replace("SNP\tA1\tA2\tfreq\tb\t", "name\tA1\tA2\tmaf\teff\t"))
    with pytest.raises(InputError, match="--columns effect_allele=A1,other_allele=A2"):
        load(bed, path)
    assert_aligned(load(bed, path, columns="id=name,effect_allele=A1,other_allele=A2,beta=eff"))


def test_n_from_metadata_and_weights_from_snpvar(save, bed):
    path = save(text_of("GEMMA"), "g.tsv")
    save("samples:\n- sample_size: 700\n- ancestry: x\n  sample_size: 300\n", "g.tsv-meta.yaml")
    assert load(bed, path).design.n == 1000
    lines = text_of("LDSC").splitlines()
    weighted = save("".join(f"{line}\t{j or 'SNPVAR'}\n" for j, line in enumerate(lines)))
    assert load(bed, weighted).design.prior_weights.tolist() == list(range(1, P + 1))


def test_tiny_p_values_and_rows_without_z(save, bed):
    text = "SNP beta P\nrs0 -1 1e-5000\nrs9 1 0\nrs15 1 NA\nrs23 1 0.05\n"
    variables = load(bed, save(text), n=10**7).variables
    assert variables["status"].to_pylist() == ["ok", "z is infinite or p is 0", "no z", "ok"]
    z = variables["z"].to_pylist()
    assert distributions.norm.logsf(-z[0]) == pytest.approx(-5000 * np.log(10) - np.log(2))
    assert z[3] == pytest.approx(1.959964)
    with pytest.raises(InputError, match=r"line 5, column 'p': found '1\.5'"):
        load(bed, save(text.replace("0.05", "1.5")), n=N)


@pytest.mark.parametrize("name", ["fastGWA", "COJO"])
def test_a_region_lists_only_its_own_rows(name, save, bed):
    dataset = load(bed, save(text_of(name)), region="chr1:300-600")
    assert dataset.variables["variable"].to_pylist() == ["rs2", "rs3", "rs4", "rs5"]
    assert "20 rows outside --chr or --region" in str(dataset.account.notes)


def test_rows_far_from_the_panel_are_listed_only_while_they_are_few(save, bed, monkeypatch):
    far = table([[7, f"x{j}", j + 1, "A", "G", N, 0.5, 0, 1, 1] for j in range(50)], "\t")
    path = save(text_of("fastGWA") + far)
    assert load(bed, path).account.variables.dropped == {"not in the panel": 50}
    monkeypatch.setattr(rows, "_MOST_FAR_ROWS", 10)
    assert len(load(bed, path).variables) == P


def panel_of(sites, save):
    """Independent variants, whose ALT frequency is 0.2 and, for a second ALT, 0.3."""
    rng, records = np.random.default_rng(0), []
    for site in sites:
        alleles = rng.choice(3, (300, 2), p=[0.5, 0.2, 0.3] if "," in site else [0.8, 0.2, 0])
        records.append(f"1 {site} . . . GT " + " ".join(f"{a}/{b}" for a, b in alleles))
    return save(vcf_text(records, [f"i{i}" for i in range(300)]), "panel.vcf")


# A site of the panel, a row with z = 1, and its z for the panel's allele or why it has none.
MATCHES = [
    ("1 a G A", "a 1 A G NA", 1),
    ("2 b G A", "other 2 G A NA", -1),
    ("3 c G A", "c 3 T C NA", 1),
    ("4 d G A", "d 4 C T NA", -1),
    ("5 e G A", "e 5 C G NA", "other alleles in the panel"),
    ("6 f G GA", "f 6 GCC G NA", "other alleles in the panel"),
    ("7 g G GT", "g 7 GTT GT NA", 1),
    ("8 h GT G", "h 8 I D NA", -1),
    ("9 i G A,T", "i 9 T G NA", 1),
    (None, "i 9 G A NA", -1),
    (None, "a 1 A G NA", "duplicate"),
    (None, "x 99 A G NA", "not in the panel"),
    ("20 j A T", "j 20 T A 0.21", 1),
    ("21 k A T", "k 21 T A 0.8", -1),
    ("22 l C G", "l 22 G C 0.45", "A/T or C/G, of unknown strand"),
    ("30 ins C CA", "y 30 CA C NA", "fits several variants of the panel"),
    ("30 del CA C", "z 30 C CAA NA", "other alleles in the panel"),
    ("40 ins2 C CA", "del2 40 CA C NA", -1),
    ("40 del2 CA C", "ins2 40 CA C NA", 1),
]


@pytest.mark.parametrize("suffix", ["vcf", pytest.param("pgen", marks=needs_tools)])
def test_alleles(suffix, save, tmp_path):
    panel_of([site for site, _, _ in MATCHES if site], save)
    if suffix == "pgen":
        shell("plink2 --vcf panel.vcf --make-pgen --out panel --memory 1000", tmp_path)
    path = save("CHR SNP POS EA OA EAF Z\n" + "".join(f"1 {row} 1\n" for _, row, _ in MATCHES))
    dataset = load(tmp_path / f"panel.{suffix}", path, n=N)
    found = dataset.variables["status"].to_pylist()
    for row, z in zip(dataset.design.kept, dataset.design.z, strict=True):
        found[row] = z
    assert found == [expected for _, _, expected in MATCHES]
    np.testing.assert_allclose(dataset.variables["frequency"][8:10], [0.3, 0.8], atol=0.06)


def test_palindromes_are_taken_as_written_if_no_strand_differs(save):
    panel = panel_of(["1 a G A", "2 b A T", "3 c C G"], save)
    path = save("SNP A1 A2 Z\na A G 1\nb A T 1\nc G C 1\n")
    assert load(panel, path, n=N).design.z.tolist() == [1, -1, 1]


def test_another_build_and_an_absent_signal_are_warned_of(save, bed):
    lines = [line.split("\t") for line in text_of("fastGWA").splitlines()]
    moved = [lines[0], *([c, name, int(pos) + 100, *rest] for c, name, pos, *rest in lines[1:])]
    dataset = load(bed, save(table(moved)))
    assert_aligned(dataset)
    assert "another genome build" in dataset.account.warnings[0]
    with pytest.raises(InputError, match="genome builds"):
        load(
            bed,
            save(table([lines[0], *([c, ".", pos + 1, *rest] for c, _, pos, *rest in moved[1:])])),
        )
    lines[11][1:3] = "new", 1150
    assert "'new' (|z| = " in load(bed, save(table(lines))).account.warnings[0]


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs plink1.9")
@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("square --keep-allele-order", "set.ld"),
        ("square gz", "set.ld.gz"),
        ("square bin4 --keep-allele-order", "set.ld.bin"),
        ("triangle bin", "set.ld.bin"),
        ("triangle --keep-allele-order", "set.ld"),
    ],
)
def test_plinks_matrices(flags, name, save, bed, tmp_path):
    shell(f"plink1.9 --bfile set --r {flags} --out set --memory 1000", tmp_path)
    assert_aligned(load(tmp_path / name, save(text_of("COJO")), panel_size=400))
    if "keep" not in flags:
        with pytest.raises(InputError, match="minor alleles"):
            load(tmp_path / name, save(text_of("LDSC")), panel_size=400)


def test_other_matrices(save, bed, tmp_path):
    path, names = save(text_of("COJO")), [f"rs{j}" for j in range(P)]
    R[::-1, ::-1].astype("<f4").tofile(tmp_path / "set.unphased.vcor1.bin")
    save("\n".join(names[::-1]), "set.unphased.vcor1.bin.vars")
    scipy.sparse.save_npz(tmp_path / "ld.npz", scipy.sparse.csr_matrix(np.tril(R) - np.eye(P) / 2))
    sites = table(
        [
            ["rsid", "chromosome", "position", "allele1", "allele2"],
            *([v, 1, 5, "A", "G"] for v in names),
        ],
        "\t",
    )
    save(gzip.compress(sites.encode()), "ld.gz")
    np.save(tmp_path / "ld.npy", R)
    save(table(R, " "), "bare.txt")
    save(
        table([["", *names], *([name, *row] for name, row in zip(names, R, strict=True))]),
        "named.csv",
    )
    for name in ("set.unphased.vcor1.bin", "ld.npz"):
        assert_aligned(load(tmp_path / name, path, panel_size=400))
    bare = save(table([["SNP", "Z"], *zip(names, Z, strict=True)]), "z")
    for name in ("ld.npy", "bare.txt", "named.csv"):
        assert_aligned(load(tmp_path / name, path, panel_size=400, ld_variants=bed + ".bim"))
        assert_aligned(load(tmp_path / name, bare, panel_size=400, n=N))


def changed(cells, value):
    matrix = R.copy()
    for i, j in cells:
        matrix[i, j] = matrix[j, i] = value
    return matrix


@pytest.mark.parametrize("name", ["ld.npy", "ld.txt"])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (R**2, "r², not r"),
        (changed([(3, 5)], np.nan), "NaN for 'x3' and 'x5'"),
        (R[:20, :20], "wrong size"),
        (R[:20], "square"),
        (changed([(0, 10), (0, 15), (0, 20)], 0.99), "not positive semi-definite"),
        (R + np.eye(P, k=1) * 0.1 * (R < 0.8), "not symmetric"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message, name, save, tmp_path):
    (np.save if name == "ld.npy" else np.savetxt)(tmp_path / name, matrix)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name, save(table([["Z"], *Z[:, None]])), panel_size=400, n=N)


def test_a_rounded_matrix_is_repaired_and_a_constant_variant_left_out(save, tmp_path):
    matrix = np.corrcoef(X[:15].T).round(2)
    matrix[4], matrix[:, 4] = np.nan, np.nan
    np.save(tmp_path / "ld.npy", matrix)
    dataset = load(tmp_path / "ld.npy", save("Z\n" + "0\n" * P), in_sample=True, n=N)
    assert dataset.variables["status"][4].as_py() == "NaN in the LD matrix"
    assert np.linalg.eigvalsh(dataset.design.source.values).min() > -1e-9
    with pytest.raises(InputError, match="Give --panel-size"):
        load(tmp_path / "ld.npy", save("Z\n" + "0\n" * P), n=N)


def test_chromosomes_that_pandas_wrote_as_floats(bed, save):
    header = "rsid chromosome base_pair_location effect_allele other_allele beta standard_error n"
    rows = [f"rs{j} {1 + 2 * j // P}.0 {j + 1}00.0 A G {z} 1 {N}" for j, z in enumerate(Z)]
    assert_aligned(load(bed, save("\n".join([header, *rows])), chr="1-2"))
