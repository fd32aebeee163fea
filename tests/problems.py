"""Small problems that many tests share."""

from pathlib import Path

import numpy as np

GEMMA = Path("/usr/share/doc/gemma/example")


def genotypes(n, p, seed=0, missing=0.0):
    """Calls in which each variant is in LD with the one before."""
    rng = np.random.default_rng(seed)
    haplotypes = rng.random((2, n, p)) < 0.4
    for j in range(1, p):
        copied = rng.random((2, n)) < 0.6
        haplotypes[:, :, j] = np.where(copied, haplotypes[:, :, j - 1], haplotypes[:, :, j])
    X = haplotypes.sum(axis=0).astype(float)
    X[rng.random(X.shape) < missing] = np.nan
    return X


def awkward(signal=1.0, dense=False):
    """Nine correlated variants with missing calls, a duplicate column and covariates."""
    rng = np.random.default_rng(5)
    X = genotypes(61, 9, seed=3, missing=0.05)
    if dense:
        X = X * rng.uniform(0.5, 3, 9) + rng.normal(0, 0.1, X.shape)
    X[:, 8] = X[:, 1]
    filled = np.nan_to_num(X / np.nanstd(X, axis=0), nan=1.0)
    covariates = rng.normal(size=(61, 2)) + filled[:, [0, 4]] * 0.4
    effects = signal * np.array([0, 0.45, 0, -0.4, 0, 0, 0.3, 0, 0])
    return X, 3 + filled @ effects + covariates @ [0.5, -1] + rng.normal(size=61), covariates


def wide(n=150, p=1500, seed=1):
    """More variables than the working set holds."""
    X, rng = genotypes(n, p, seed, missing=0.02), np.random.default_rng(seed)
    causal = [p // 10, p // 2, p - 7]
    return X, np.nan_to_num(X[:, causal], nan=0.8) @ [0.9, -0.8, 0.7] + rng.normal(size=n)


def families(n=90, p=400, seed=0, share=0.5, effects=(0.5, -0.4)):
    """Sibships of six, and a trait of the first variants with a polygenic background."""
    rng = np.random.default_rng(seed)
    parents = rng.random((-(-n // 6), 4, p)) < rng.uniform(0.2, 0.8, p)
    inherited = np.cumsum(rng.random((2, n, p)) < 0.05, axis=2) + rng.integers(2, size=(2, n, 1))
    family = np.arange(n)[:, None] // 6
    X = sum(parents[family, 2 * side + inherited[side] % 2, np.arange(p)] * 1.0 for side in (0, 1))
    background = (X - X.mean(axis=0)) @ rng.normal(size=p)
    background *= np.sqrt(share / (1 - share)) / background.std()
    return X, X[:, : len(effects)] @ effects + background + rng.normal(size=n)


def mirrored(m, seed=0, n=400, noise=200):
    """Two groups of m variables, each of which explains the trait only as a whole."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, 2 * m))]))[0][:, 1:]
    s, e, *rest = basis.T * np.sqrt(n - 1)
    groups = [[*half, -np.sum(half, axis=0)] for half in (rest[: m - 1], rest[m - 1 :])]
    others = rng.normal(size=(n, noise))
    others -= basis[:, 2:] @ (basis[:, 2:].T @ others)
    return np.column_stack([np.vstack(groups).T + s[:, None] / m, others]), s + e


def write_plink(prefix, X, y=None, names=None):
    """Write calls as .bed, .bim and .fam, counting allele A."""
    n, p = X.shape
    codes = np.zeros((p, -(-n // 4) * 4), np.uint8)
    codes[:, :n] = np.select([np.isnan(X.T), X.T == 1, X.T == 0], [1, 2, 3], 0)
    packed = (codes.reshape(p, -1, 4) << np.array([0, 2, 4, 6])).sum(axis=2).astype(np.uint8)
    names, trait = names or [f"rs{j}" for j in range(p)], [-9] * n if y is None else y.tolist()
    with open(f"{prefix}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01" + packed.tobytes())
    with open(f"{prefix}.bim", "w") as bim:
        rows = enumerate(names)
        bim.writelines(f"{1 + 2 * j // p}\t{name}\t0\t{100 * j + 100}\tA\tG\n" for j, name in rows)
    with open(f"{prefix}.fam", "w") as fam:
        fam.writelines(f"f{i} i{i} 0 0 0 {value}\n" for i, value in enumerate(trait))
    return str(prefix)


def vcf_text(records, samples="abcd"):
    return (
        "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
        + "\t".join(["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", *samples]).replace(" ", "\t")
        + "".join("\n" + record.replace(" ", "\t") for record in records)
        + "\n"
    )


def table(rows, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def vcf_of(X, ids, chrom="1", ploidy=2):
    def call(copies):
        return "./." if np.isnan(copies) else "/".join(("1" * int(copies)).zfill(ploidy))

    chroms = [chrom] * X.shape[1] if isinstance(chrom, str) else chrom
    records = [
        f"{chroms[j]} {j + 1} rs{j} G A . . . GT {' '.join(map(call, column))}"
        for j, column in enumerate(X.T)
    ]
    return vcf_text(records, list(map(str, ids)))


def region(seed=0, p=120, effects=None):
    """A panel in which variants come in close pairs, and z-scores of a study with just its LD."""
    rng, X = np.random.default_rng(seed), genotypes(400, p, seed)
    X[:, 1::2] = np.where(rng.random((400, p // 2)) < 0.93, X[:, ::2], X[:, 1::2])
    scaled, b = (X - X.mean(axis=0)) / (X.std(axis=0) * 20), np.zeros(p)
    for j, effect in (effects or {40: 14}).items():
        b[j] = effect
    return X, scaled.T @ (scaled @ b + rng.normal(size=400))


def write_genes(folder, count=6):
    """As QTLtools has them. Gene k lies at a variant of its own, and the even ones depend on it."""
    n, p = 120, 600
    people = [f"id{i}" for i in range(n)]
    X, rng = genotypes(n, p, seed=2), np.random.default_rng(2)
    sites, age = np.resize(np.arange(50, p, 100), count), rng.normal(size=n)
    Y = (
        (np.arange(count) % 2 == 0)[:, None] * 1.5 * X[:, sites].T
        + age
        + rng.normal(size=(count, n))
    )
    Y[2, :15] = np.nan
    rows = [
        [1, j, j + 1, f"gene{k}", "g", "+", *(str(v).replace("nan", "NA") for v in y[::-1])]
        for k, (j, y) in enumerate(zip(sites, Y, strict=True))
    ]
    header = ["#Chr", "start", "end", "pid", "gid", "strand", *people[::-1]]
    (folder / "genes.bed").write_text(table([header, *rows], "\t"))
    (folder / "covar.txt").write_text(table([["id", *people], ["age", *age]], " "))
    (folder / "calls.vcf").write_text(vcf_of(X, people))
    files = [folder / "calls.vcf", "--pheno", folder / "genes.bed", "--covar", folder / "covar.txt"]
    return X, Y, age, files
