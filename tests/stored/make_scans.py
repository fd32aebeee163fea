"""Store small scans with the installed release, for every later one to open and finish.

    python -m tests.stored.make_scans ARCHIVE.tar.gz

The archive holds ``inputs/``, a folder under ``scans/`` for each scan, and ``recorded.json`` with
the tables that this release read from each. An archive of a released format is never remade.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import raybvs
from tests import problems


def kinds_of_scan(inputs):
    """Write the inputs, and give each kind of scan's data and options. All span two chromosomes."""
    X, Y, _, _ = problems.write_genes(inputs)
    people = [f"id{i}" for i in range(len(X))]
    chromosomes = ["1"] * 300 + ["2"] * 300
    (inputs / "calls.vcf").write_text(problems.vcf_of(X, people, chromosomes))
    lines = (inputs / "genes.bed").read_text().splitlines(keepends=True)
    (inputs / "genes.bed").write_text("".join(lines[:4] + ["2" + line[1:] for line in lines[4:]]))
    genes = {"pheno": inputs / "genes.bed", "covar": inputs / "covar.txt", "window": 40}

    traits = [["IID", "first", "second"], *zip(people, Y[0], Y[4], strict=True)]
    (inputs / "traits.txt").write_text(problems.table(traits, " "))
    np.savetxt(inputs / "kinship.txt", np.kron(np.eye(len(X) // 2), [[1, 0.5], [0.5, 1]]))
    (inputs / "regions.txt").write_text("1:30-70 near\n2:430-470 far\n")
    related = {"pheno": inputs / "traits.txt", "regions": inputs / "regions.txt"}

    panel, z = problems.region(p=240, effects={40: 12, 200: -10})
    rows = [["SNP", "A1", "A2", "Z"], *([f"rs{j}", "A", "G", v] for j, v in enumerate(z))]
    (inputs / "gwas.txt").write_text(problems.table(rows, " "))
    gwas = {"sumstats": inputs / "gwas.txt", "regions": "auto", "n": 50_000, "window": 3000}
    return {
        "genes": (inputs / "calls.vcf", genes),
        "kinship": (inputs / "calls.vcf", related | {"kinship": inputs / "kinship.txt"}),
        "gwas": (problems.write_plink(inputs / "panel", panel), gwas),
    }


def short_of_memory():
    """Meanwhile the second analysis to be sampled runs out of memory."""
    sequence = np.random.SeedSequence
    seeds = []

    def seeding(seed, **options):
        seeds.extend({seed} - {*seeds})
        if seeds.index(seed) == 1:
            raise MemoryError
        return sequence(seed, **options)

    return mock.patch.object(np.random, "SeedSequence", seeding)


def tables_of(scan):
    names = ["analyses", *["pips", "credible_sets"] * (scan.info["state"] == "finished")]
    return {name: getattr(scan, name).to_pydict() for name in names}


def main(archive):
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        (root / "inputs").mkdir()
        recorded = {}
        for kind, (data, options) in kinds_of_scan(root / "inputs").items():
            for ending in ["finished", "stopped", *["short-of-memory"] * (kind == "genes")]:
                name = f"{kind}-{ending}"
                limit = {"max_time": 1e-9} if ending == "stopped" else {}
                with short_of_memory() if "memory" in ending else contextlib.nullcontext():
                    raybvs.scan(data, out=root / "scans" / name, workers=1, **options, **limit)
                recorded[name] = tables_of(raybvs.open_scan(root / "scans" / name))
        (root / "recorded.json").write_text(json.dumps({"root": scratch, "scans": recorded}))
        with tarfile.open(archive, "w:gz") as file:
            for path in root.iterdir():
                file.add(path, path.name)


if __name__ == "__main__":
    main(sys.argv[1])
