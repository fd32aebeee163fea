"""The flags that commands share. Values are validated in :mod:`raybvs.settings`."""

import inspect
from collections import Counter
from typing import Annotated, Any

import typer
import typer.core

from raybvs.cli import report_failure
from raybvs.errors import InputError

# The flags that take a list with commas. Giving one twice is the same as giving one longer list.
_LISTS = ("covariates", "categorical", "chr", "id_column", "missing_codes", "columns", "traits")
# These may be repeated too. Their values may hold commas, and so are not joined.
_REPEATED = (
    "pheno",
    "covar",
    "keep",
    "remove",
    "extract",
    "exclude",
    "region",
    "option",
    "sumstats",
)


class EachFlagOnce(typer.core.TyperCommand):
    """Refuses a repeated flag whose last value would otherwise silently win."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for flag, count in given.items():
            if count > 1 and not flag.multiple:
                error = InputError(f"{flag.opts[0]} is given {count} times, but takes one value.")
                raise typer.Exit(report_failure(error))
        return super().parse_args(ctx, args)


Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...", help="A PLINK prefix, VCF, BGEN, table or array; or one per chromosome."
    ),
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="The run folder.")]

# A flag's entry is what its value looks like, and its help. Values are read as text, so that the
# command and the Python interface validate them alike. These two entries take no value:
SWITCH = "off unless given"
ON_OR_OFF = "also with --no-"
Entries = dict[str, tuple[str, str]]

READING: Entries = {
    "covar": ("FILE", "Covariate file."),
    "offset": ("NAME", "Column added to a binary or count trait's predictor."),
    "dosage": (ON_OR_OFF, "Read DS from a VCF where it is given, and else GT."),
    "sample": ("FILE", "BGEN's .sample file. Default: the one beside it."),
    "ploidy": ("N", "For frequencies. Default: as the values show."),
    "id_column": ("NAME|NUMBER|none", "The IDs' column, if the guess is wrong."),
    "missing_codes": ("-999,COLUMN=0|off", "More values that mean missing."),
    "minus_nine": ("missing|value", "What -9 means, where that is unclear."),
    "decimal": (".|,", "The decimal mark, where that is unclear."),
    "encoding": ("NAME", "Encoding of text files that do not mark theirs."),
}
TRAIT: Entries = {
    "pheno": ("FILE", "Phenotype file."),
    "trait": ("NAME|NUMBER", "The trait's column. Default 1."),
    "covariates": ("A,B1-B9", "Columns to use. Default: all of --covar."),
    "categorical": ("A,B", "Covariates whose numbers are codes."),
    "rank_normal": (SWITCH, "Rank-normalise the trait."),
}
MAP: Entries = {"map": ("FILE", "Chromosomes and positions for markers that have none.")}
PREDICTING: Entries = {
    "coding": ("same|mirrored", "How DATA counts unnamed alleles. Default: as frequencies show."),
}
SUMMARIES: Entries = {
    "sumstats": ("FILE", "Fine-map these. DATA then supplies the LD."),
    "n": ("N", "The study's size, if the file does not give it."),
    "in_sample": (SWITCH, "The LD is the study's own."),
    "panel_size": ("B", "The number of people behind an LD matrix."),
    "columns": ("ROLE=NAME", "For an unknown format: z=Z,effect_allele=A1,…"),
    "ld_variants": ("FILE", "A .bim or .pvar for an LD matrix's rows."),
    "impute": (SWITCH, "Add the panel's variants that the statistics lack."),
    "keep_flagged": (SWITCH, "Keep variants that do not fit the LD."),
}
FILTERS: Entries = {
    "keep": ("FILE", "Individuals to keep."),
    "remove": ("FILE", "Individuals to remove."),
    "extract": ("FILE", "Variables to keep."),
    "exclude": ("FILE", "Variables to remove."),
    "chr": ("1-5,X", "Chromosomes to keep."),
    "region": ("CHR:FROM-TO", "Region to keep, ends included."),
    "maf": ("F", "Least minor allele frequency."),
    "geno": ("F", "Largest share of missing calls."),
}
MODEL: Entries = {
    "family": ("NAME", "gaussian (default), binomial, poisson or negative-binomial."),
    "slab": ("NAME", "independent (default), zellner or mixture."),
    "g": ("G|auto", "Slab variance. Default 1; n for zellner."),
    "size_prior": ("NAME", "beta-binomial (default) or bernoulli."),
    "expected_size": ("S", "Prior model size. Default min(5, p/2)."),
    "max_size": ("K", "Largest model. Default 500, or none by region."),
    "prior_weights": ("FILE", "Variables and their relative odds."),
    "sigma_prior": ("NU,LAMBDA", "σ² ~ InvGamma(NU / 2, NU × LAMBDA / 2)."),
    "standardize": (ON_OR_OFF, "Scale variables to unit variance (default)."),
    "background": (SWITCH, "Allow for relatedness and a polygenic background."),
    "kinship": ("FILE", "The background's covariance. Default: from DATA."),
    "background_share": ("H", "Fix its share of the variance. Default: unknown."),
}
SAMPLER: Entries = {
    "sampler": ("NAME", "Default auto. See docs/samplers.md."),
    "option": ("KEY=VALUE", "A sampler option."),
    "start": ("RULE|A,B", "dispersed, null, prior, stepwise, lasso, or variables."),
    "chains": ("L", "Default 8, and 4 in a scan."),
    "warmup": ("N", "Iterations per chain. Default: as needed."),
    "seed": ("N", "Default 0."),
}
STOPPING: Entries = {
    "iterations": ("N", "Total per chain after warm-up."),
    "precision": ("E", "Largest Monte Carlo error of a PIP. Default 0.01, and 0.02 in a scan."),
    "max_time": ("SECONDS", "Time limit. Default 3600 if neither above is given."),
}
WORKERS: Entries = {"workers": ("W", "CPUs to use. Default: all that are allowed.")}
RUNNING: Entries = WORKERS | {
    "ray": ("local|auto|ADDRESS", "Run on Ray. Default: on threads."),
    "memory": ("SIZE", "What one process may hold. Default: all allowed."),
    "checkpoint_interval": ("SECONDS", "Time between checkpoints. Default 30."),
}
SHARDS: Entries = {"shards": ("N", "Workers set aside for sweeps. Default: the spare ones.")}
FOLDER: Entries = {
    "out": ("DIR", "The folder to write: a path, or s3://, gs:// or az://…"),
    "dry_run": (SWITCH, "Show what was understood of each file, and stop."),
}
SETS: Entries = {
    "coverage": ("P", "Probability that a set holds an effect. Default 0.95."),
    "min_purity": ("R", "Least absolute correlation in a set. Default 0.5."),
}
SCOPE: Entries = {
    "traits": ("A,B|all", "Default: every column of --pheno."),
    "regions": ("FILE|auto", "Regions; auto finds a GWAS's own."),
    "window": ("BP", "Either side of a gene or hit. Default 1000000."),
}
SIMULATION: Entries = {
    "design": ("NAME", "genotypes (default), linear or glm."),
    "n": ("N", "Individuals. Default 1000."),
    "p": ("P", "Variables. Default 10000."),
    "causal": ("K", "Variables with an effect. Default 10."),
    "family": MODEL["family"],
    "heritability": ("H", "For genotypes. Default 0.4."),
    "missing": ("F", "Share of missing calls. Default 0."),
    "rho": ("R", "Correlation of neighbouring columns. Default 0.6."),
    "snr": ("S", "Signal-to-noise ratio, for linear. Default 2."),
    "seed": SAMPLER["seed"],
}

# The flags that `run` and `scan` share, under the titles that --help gives them.
ANALYSING = {
    "Data": TRAIT | READING | MAP,
    "Summary statistics": SUMMARIES,
    "Filters": FILTERS,
    "Model": MODEL,
    "Sampler": SAMPLER,
    "Stopping": STOPPING,
    "Credible sets": SETS,
}


def parameter(name: str, entry: tuple[str, str], title: str) -> inspect.Parameter:
    """The parameter by which Typer learns of a flag."""
    value, text = entry
    spelling = "--" + name.replace("_", "-")
    kind: Any = list[str] if name in (*_LISTS, *_REPEATED) else str
    if value in (SWITCH, ON_OR_OFF):
        kind = bool
        spelling += f"/--no-{spelling[2:]}" if value == ON_OR_OFF else ""
    shown = "" if kind is bool else value
    option = typer.Option(
        spelling, help=text, metavar=shown, rich_help_panel=title, show_default=False
    )
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def joined(arguments: dict[str, Any]) -> dict[str, Any]:
    """A command's arguments, with the repeats of each list flag joined by commas."""
    return arguments | {name: ",".join(arguments[name]) for name in _LISTS if arguments.get(name)}
