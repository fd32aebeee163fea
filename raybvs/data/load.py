"""Build a :class:`Dataset` from the user's files or arrays, whatever their format."""

import copy
from dataclasses import dataclass

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.data.account import Account
from raybvs.data.dataset import STATISTICS, Dataset
from raybvs.data.design import Design, new_design
from raybvs.data.fingerprints import take_fingerprint
from raybvs.data.kinship.reading import GenomicKinship, GivenKinship, read_kinship
from raybvs.data.kinship.spectrum import check_size
from raybvs.data.matrices.disk import DiskColumns
from raybvs.data.matrices.matrix import KIND_NAMES, Matrix
from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.data.study import Loaded, Objects, Study
from raybvs.data.traits import values as traits
from raybvs.data.traits.phenotype import Phenotype, read_phenotype
from raybvs.data.variants import filters
from raybvs.settings import Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats, Floats2D, Ints

# The note on missing calls counts the variables that lack more than this share, and points to
# --geno. It filters nothing. A much lower share would single out ordinary variants.
_OFTEN_MISSING = 0.1


@dataclass(frozen=True)
class Variables:
    """The variables as they were read. Any trait of the same individuals can be joined to them.

    ``matrix`` holds only the variables that are kept, whereas ``table``, ``reasons`` and
    ``prior_weights`` cover every variable of the input.
    """

    matrix: Matrix
    table: pa.Table
    reasons: Reasons
    prior_weights: Floats
    genome: GenomicKinship | None  # The genotypes that a kinship is computed from, if any.
    ploidy: int | None
    loadings: Floats2D | None = None  # The products with the covariates' basis, if they are known.

    def take(self, rows: Ints, prior_weights: Floats) -> "Variables":
        """Some rows of the table, as if they were the whole input."""
        reasons = self.reasons.take(rows)
        Counts.of(reasons, "variables")  # This raises an error if none are left.
        columns = np.flatnonzero(self.reasons.kept).searchsorted(rows[reasons.kept])
        loadings = None if self.loadings is None else self.loadings[columns]
        matrix, table = self.matrix.take(columns), self.table.take(rows)
        return Variables(matrix, table, reasons, prior_weights, None, self.ploidy, loadings)


def usable(study: Study, inputs: Inputs) -> Reasons:
    """Leave out the variables that a filter on names or positions, or their format, rules out."""
    reasons = filters.filter_by_name(study.opened.variables, inputs, study.remarks)
    reasons.drop_each(study.opened.unusable)
    return reasons


def variables_table(study: Study, loaded: Loaded) -> pa.Table:
    """The table of all variables, with their frequencies and missing rates where known."""
    table = study.opened.variables
    for name in STATISTICS:
        values = getattr(loaded, name)
        table = table.append_column(name, pa.array(values, mask=np.isnan(values)))
    return table


def read_variables(
    study: Study,
    used: Ints,
    covariates: int,
    whole_genome: bool = False,
    compact: bool = True,
    may_spill: bool = False,
) -> Variables:
    """Filter the variables and read their values for the ``used`` individuals.

    With ``whole_genome``, those outside --chr, --region and --extract are read too, because the
    kinship is computed from them all.
    """
    inputs = study.inputs
    reasons = usable(study, inputs)
    given = study.objects.prior_weights
    weights = filters.prior_weights(study.opened.variables, inputs, given, study.remarks)
    reasons.drop("prior weight 0", weights == 0)
    Counts.of(reasons, "variables")  # If none are left, this stops before any values are read.
    if whole_genome:
        sound = usable(study, msgspec.structs.replace(inputs, chr=(), region=None, extract=None))
        loaded = study.read(used, sound, covariates, compact)
        genome = GenomicKinship(loaded.matrix, np.flatnonzero(sound.kept))
        reasons.adopt(sound)
        matrix = genome.matrix.select(reasons.kept[genome.rows])
    else:
        loaded = study.read(used, reasons, covariates, compact, may_spill)
        genome = None
        matrix = loaded.matrix
    Counts.of(reasons, "variables")
    table = variables_table(study, loaded)
    return Variables(matrix, table, reasons, weights, genome, loaded.ploidy)


def _remark_on(design: Design, remarks: Remarks, threads: int) -> None:
    """Add notes on missing calls and on duplicated variables."""
    matrix = design.matrix
    if matrix.missing.any():
        rates = matrix.missing / matrix.n
        text = f"Missing calls: {100 * rates.mean():.3g}%, which take their variable's mean."
        if sparse := int((rates > _OFTEN_MISSING).sum()):
            text += (
                f" Over {_OFTEN_MISSING:.0%} in {counted(sparse, 'variable')}, and at most "
                f"{rates.max():.0%} (see --geno)."
            )
        remarks.note(text)
    # Identical columns have equal products with the trait. Other columns may tie by chance, so a
    # product with a random vector tells the two kinds apart.
    _, group, sizes = np.unique(design.cross, return_inverse=True, return_counts=True)
    if (alike := matrix.select(sizes[group] > 1)).p:
        products = alike.multiply(np.random.default_rng(0).normal(size=(1, matrix.n)), threads)
        if copies := alike.p - len(np.unique(products)):
            remarks.note(
                f"Duplicates: {counted(copies, 'variable')} identical to an earlier one in these "
                "individuals. Identical variables share their PIP."
            )


def join(
    variables: Variables,
    phenotype: Phenotype,
    remarks: Remarks,
    threads: int,
    given: GivenKinship | None = None,
) -> Dataset:
    """Combine one trait with the variables into a dataset.

    Its account begins with the ``remarks``. Neither they nor the ``variables`` are changed, so both
    can serve other traits. ``given`` is a kinship that the user supplied.
    """
    kinship = given or variables.genome
    reasons = copy.deepcopy(variables.reasons)
    trait = phenotype.trait
    rows = np.flatnonzero(reasons.kept)
    weights = variables.prior_weights[rows]
    design = new_design(variables.matrix, trait, weights, rows, threads, variables.loadings)
    explained = np.ones(len(variables.table), bool)
    explained[design.kept] = False
    reasons.drop("explained by covariates", explained)
    matrix = design.matrix
    terms = phenotype.adjustment.terms
    remarks = copy.deepcopy(remarks)
    counts = Counts.of(reasons, "variables")
    _remark_on(design, remarks, threads)
    account = Account(
        individuals=phenotype.adjustment.individuals,
        variables=counts,
        trait=phenotype.title,
        covariates=terms,
        has_offset=phenotype.has_offset,
        storage=KIND_NAMES[matrix.kind],
        memory_bytes=memory.needed(matrix.storage.nbytes, matrix.p, len(terms)),
        notes=remarks.notes,
        warnings=remarks.warnings,
        ploidy=variables.ploidy,
        disk_bytes=disk.nbytes if isinstance(disk := matrix.storage.elsewhere, DiskColumns) else 0,
    )
    table = variables.table.append_column("status", reasons.statuses())

    def fingerprint() -> dict[str, str]:
        # The ranks are negated, to differ from a trait that has them as its values.
        as_read = -traits.mean_ranks(trait.values) if phenotype.is_ranked else trait.values
        return take_fingerprint(design, table["variable"], as_read, kinship, threads)

    return Dataset(design, table, account, fingerprint, kinship)


def load(
    inputs: Inputs,
    objects: Objects,
    family: type[traits.Family],
    threads: int = 1,
    background: bool = False,
    compact: bool = True,
    may_spill: bool = False,
) -> Dataset:
    """Read the trait, the covariates and the variables, and a kinship if there is a ``background``.

    With ``compact``, dosages take two bytes where that loses nothing. With ``may_spill``, genotypes
    that do not fit in memory go to a scratch file.
    """
    study = Study.open(inputs, objects)
    phenotype = read_phenotype(study, family)
    used, terms = phenotype.adjustment.used, phenotype.adjustment.terms
    given = None
    if background:
        check_size(len(used))
        given = read_kinship(study, used)
    whole_genome = background and not given
    variables = read_variables(study, used, len(terms), whole_genome, compact, may_spill)
    if genome := variables.genome:
        study.remarks.note(f"Kinship: from the genotypes of {genome.matrix.p:,} variables.")
    return join(variables, phenotype, study.remarks, threads, given)
