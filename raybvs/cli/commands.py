"""The commands, whose docstrings are their help.

Each imports what it needs inside its body, so that --help loads nothing heavy.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from raybvs._version import __version__
from raybvs.cli import REPORTED, flags, report_failure
from raybvs.cli.flags import Text, Texts, data, filters, model, plain, running, sampling, summaries
from raybvs.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command, whose expected failures become a message and an exit status."""

    @app.command(cls=flags.EachFlagOnce)
    @functools.wraps(function)
    def reported(**arguments: Any) -> None:
        try:
            function(**arguments)
        except REPORTED as error:
            raise typer.Exit(report_failure(error)) from None

    return reported


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"raybvs {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian variable selection at genome scale."""


def _sampler_options(options: list[str]) -> dict[str, str]:
    """Parse the KEY=VALUE texts of --option. In a key, - and _ are the same."""
    pairs: dict[str, str] = {}
    for key, equals, value in (option.partition("=") for option in options):
        if not equals:
            raise InputError(f"--option must look like KEY=VALUE, not {key!r}.")
        if key.replace("-", "_") in (known.replace("-", "_") for known in pairs):
            raise InputError(f"--option {key} is given more than once.")
        pairs[key] = value
    return pairs


@command
def run(
    data: flags.Data,
    out: Annotated[
        Text, typer.Option(help="The run folder: a path, or s3://, gs:// or az://…", metavar="DIR")
    ] = None,
    pheno: Annotated[Texts, data("Phenotype file.", "FILE")] = None,
    trait: Annotated[Text, data("The trait's column. Default 1.", "NAME|NUMBER")] = None,
    covar: flags.Covar = None,
    covariates: Annotated[
        Texts, data("Columns to use. Default: all of --covar.", "A,B1-B9")
    ] = None,
    categorical: Annotated[Texts, data("Covariates whose numbers are codes.", "A,B")] = None,
    offset: flags.Offset = None,
    rank_normal: Annotated[bool, data("Rank-normalise the trait.", None, "--rank-normal")] = False,
    dosage: flags.Dosage = None,
    sample: flags.Sample = None,
    ploidy: flags.Ploidy = None,
    id_column: flags.IdColumn = None,
    missing_codes: flags.MissingCodes = None,
    minus_nine: flags.MinusNine = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    sumstats: Annotated[
        Text, summaries("Fine-map these. DATA then supplies the LD.", "FILE")
    ] = None,
    n: Annotated[
        Text, summaries("The study's size, if the file does not give it.", "N", "--n")
    ] = None,
    in_sample: Annotated[
        bool, summaries("The LD is the study's own.", None, "--in-sample")
    ] = False,
    panel_size: Annotated[Text, summaries("The number of people behind an LD matrix.", "B")] = None,
    columns: Annotated[
        Texts, summaries("For an unknown format: z=Z,effect_allele=A1,…", "ROLE=NAME")
    ] = None,
    ld_variants: Annotated[
        Text, summaries("A .bim or .pvar for an LD matrix's rows.", "FILE")
    ] = None,
    keep_flagged: Annotated[
        bool, summaries("Keep variants that do not fit the LD.", None, "--keep-flagged")
    ] = False,
    keep: Annotated[Texts, filters("Individuals to keep.", "FILE")] = None,
    remove: Annotated[Texts, filters("Individuals to remove.", "FILE")] = None,
    extract: Annotated[Texts, filters("Variables to keep.", "FILE")] = None,
    exclude: Annotated[Texts, filters("Variables to remove.", "FILE")] = None,
    chr: Annotated[Texts, filters("Chromosomes to keep.", "1-5,X")] = None,
    region: Annotated[Texts, filters("Region to keep, ends included.", "CHR:FROM-TO")] = None,
    maf: Annotated[Text, filters("Least minor allele frequency.", "F")] = None,
    geno: Annotated[Text, filters("Largest share of missing calls.", "F")] = None,
    family: Annotated[
        Text, model("gaussian (default), binomial, poisson or negative-binomial.", "NAME")
    ] = None,
    slab: Annotated[Text, model("independent (default), zellner or mixture.", "NAME")] = None,
    g: Annotated[Text, model("Slab variance. Default 1; n for zellner.", "G|auto", "--g")] = None,
    size_prior: Annotated[Text, model("beta-binomial (default) or bernoulli.", "NAME")] = None,
    expected_size: Annotated[Text, model("Prior model size. Default min(5, p/2).", "S")] = None,
    max_size: Annotated[Text, model("Largest model. Default 500, or none by region.", "K")] = None,
    prior_weights: Annotated[Text, model("Variables and their relative odds.", "FILE")] = None,
    sigma_prior: Annotated[
        Text, model("σ² ~ InvGamma(NU / 2, NU × LAMBDA / 2).", "NU,LAMBDA")
    ] = None,
    standardize: Annotated[bool, model("Scale variables to unit variance (default).")] = True,
    background: Annotated[
        bool, model("Allow for relatedness and a polygenic background.", None, "--background")
    ] = False,
    kinship: Annotated[
        Text, model("The background's covariance. Default: from DATA.", "FILE")
    ] = None,
    background_share: Annotated[
        Text, model("Fix its share of the variance. Default: unknown.", "H")
    ] = None,
    sampler: Annotated[Text, sampling("Default auto. See docs/samplers.md.", "NAME")] = None,
    option: Annotated[list[str] | None, sampling("A sampler option.", "KEY=VALUE")] = None,
    start: Annotated[
        Text, sampling("dispersed, null, prior, stepwise, lasso, or variables.", "RULE|A,B")
    ] = None,
    chains: Annotated[Text, sampling("Default 8.", "L")] = None,
    warmup: Annotated[Text, sampling("Iterations per chain. Default: as needed.", "N")] = None,
    seed: Annotated[Text, sampling("Default 0.", "N")] = None,
    iterations: flags.Iterations = None,
    precision: flags.Precision = None,
    max_time: flags.MaxTime = None,
    workers: flags.Workers = None,
    ray: flags.Ray = None,
    shards: flags.Shards = None,
    memory: flags.Memory = None,
    checkpoint_interval: flags.CheckpointInterval = None,
    dry_run: Annotated[bool, running("Read, print the account, stop.", None, "--dry-run")] = False,
    coverage: flags.Coverage = None,
    min_purity: flags.MinPurity = None,
) -> None:
    """Find which variables affect a trait. The same command continues an existing run."""
    given = flags.values_of(locals(), "out", "option", "dry_run")
    from raybvs.settings import RUN_GROUPS, split

    groups = split(given | {"options": _sampler_options(option or [])}, *RUN_GROUPS)
    if not out and not dry_run:
        raise InputError("Name the run folder with --out.")
    from raybvs.cli import show
    from raybvs.data.study import Objects
    from raybvs.jobs.console import Console
    from raybvs.jobs.run.running import describe_run, start_run
    from raybvs.system.store.folder import open_folder

    if dry_run or not out:
        return show.lines(describe_run(groups, Console(enabled=False)))
    folder = open_folder(out)
    with Console() as console:
        result = start_run(groups, Objects(), folder, console)
    show.closing(result, folder)


def _with_flags_of_run(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command every flag of `run` but --shards. It receives them as keywords."""
    shared = inspect.signature(run).parameters
    *own, _ = inspect.signature(function).parameters.values()
    first, *others = (flag for name, flag in shared.items() if name != "shards")
    function.__signature__ = inspect.Signature([first, *own, *others])  # type: ignore[attr-defined]
    function.__annotations__ = run.__annotations__ | function.__annotations__
    return function


@command
@_with_flags_of_run
def scan(
    traits: Annotated[Texts, flags.scope("Default: every column of --pheno.", "A,B|all")] = None,
    regions: Annotated[Text, flags.scope("Regions; auto finds a GWAS's own.", "FILE|auto")] = None,
    window: Annotated[
        Text, flags.scope("Either side of a gene or hit. Default 1000000.", "BP")
    ] = None,
    **arguments: Any,
) -> None:
    """One analysis for each trait, gene or region, to --precision 0.02 with 4 chains by default."""
    from raybvs.cli import scans

    own = {"traits": traits, "regions": regions, "window": window}
    given = flags.values_of(arguments | own, "out", "option", "dry_run")
    given["options"] = _sampler_options(arguments["option"] or [])
    scans.start(given, arguments["out"], arguments["dry_run"])


@command
def rerun(
    directory: Annotated[str, typer.Argument(metavar="DIR", help="The scan's folder.")],
    analysis: Annotated[str, typer.Argument(metavar="ANALYSIS", help="Its name in analyses.tsv.")],
    out: Annotated[str, typer.Option(help="The new run's folder.", metavar="DIR")],
    iterations: flags.Iterations = None,
    precision: flags.Precision = None,
    max_time: flags.MaxTime = None,
    workers: flags.Workers = None,
    ray: flags.Ray = None,
) -> None:
    """Turn one analysis of a scan into a full run, with its own report."""
    given = flags.values_of(locals(), "directory", "analysis", "out")
    from raybvs.cli import scans

    scans.rerun(directory, analysis, out, given)


@command
def resume(
    directory: flags.Directory,
    iterations: flags.Iterations = None,
    precision: flags.Precision = None,
    max_time: flags.MaxTime = None,
    workers: flags.Workers = None,
    ray: flags.Ray = None,
    shards: flags.Shards = None,
    memory: flags.Memory = None,
    checkpoint_interval: flags.CheckpointInterval = None,
    coverage: flags.Coverage = None,
    min_purity: flags.MinPurity = None,
) -> None:
    """Continue or extend a run, or draw its credible sets afresh."""
    given = flags.values_of(locals(), "directory")
    from raybvs.cli import show
    from raybvs.jobs.console import Console
    from raybvs.jobs.run.running import resume_options, resume_run

    goal, resources, reporting = resume_options(given)
    folder, is_scan = _open(directory)
    if is_scan:
        from raybvs.cli import scans
        from raybvs.jobs.scan.running import resume_scan

        with Console() as console:
            resume_scan(folder, goal, resources, reporting, console)
        return scans.summary(folder, 10)
    with Console() as console:
        result = resume_run(folder, goal, resources, reporting, console)
    show.closing(result, folder)


def _open(directory: str) -> tuple[Any, bool]:
    """Open a folder, and say whether it holds a scan."""
    from raybvs.system.store.folder import open_folder
    from raybvs.system.store.records import holds

    folder = open_folder(directory)
    return folder, holds(folder, "scan")


def _read(directory: str) -> Any:
    """Read the result of the run in a folder."""
    from raybvs.jobs.console import Console
    from raybvs.jobs.run.files import read_result
    from raybvs.system.store.folder import open_folder

    return read_result(open_folder(directory), Console().warn)


@command
def status(directory: flags.Directory) -> None:
    """Show the progress of a live, dead or finished run."""
    from raybvs.cli import scans, show

    folder, is_scan = _open(directory)
    (scans if is_scan else show).status(folder)


@command
def summary(
    directory: flags.Directory,
    top: Annotated[int, typer.Option(min=1, help="Variables to list.")] = 20,
) -> None:
    """Show a run's top variables, credible sets, models and effects."""
    from raybvs.cli import scans, show

    folder, is_scan = _open(directory)
    if is_scan:
        return scans.summary(folder, top)
    show.summary(_read(directory), top)


@command
def report(directory: flags.Directory) -> None:
    """Write DIR/report.html again, or for a run that has not finished."""
    from raybvs.jobs.run.files import REPORT, write_report

    folder, is_scan = _open(directory)
    if is_scan:
        from raybvs.jobs.scan import report as scan_report
        from raybvs.jobs.scan.record import read_record

        scan_report.write_report(folder, read_record(folder))
    else:
        write_report(folder, _read(directory))
    print(f"{folder.location}/{REPORT}")


@command
def predict(
    directory: flags.Directory,
    data: flags.Data,
    out: Annotated[Text, typer.Option(help="Default: standard output.", metavar="FILE")] = None,
    covar: flags.Covar = None,
    offset: flags.Offset = None,
    dosage: flags.Dosage = None,
    sample: flags.Sample = None,
    ploidy: flags.Ploidy = None,
    id_column: flags.IdColumn = None,
    missing_codes: flags.MissingCodes = None,
    minus_nine: flags.MinusNine = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
) -> None:
    """Predict the trait of new individuals, averaging over models."""
    given = flags.values_of(locals(), "directory", "out")
    from raybvs.data.study import Objects
    from raybvs.jobs.console import Console
    from raybvs.jobs.output.tsv import to_tsv

    prediction = _read(directory)._predict(given, Objects())
    for note in prediction.notes:
        Console().warn(note)
    text = b"".join(to_tsv(prediction.table()))
    if out is None:
        sys.stdout.buffer.write(text)
        return
    try:
        with open(out, "wb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}.") from None


@command
def compile(
    family: Annotated[Texts, model("Default gaussian.", "NAME")] = None,
    sampler: Annotated[Texts, sampling("Default: those that auto can choose.", "NAME")] = None,
    workers: flags.Workers = None,
) -> None:
    """Compile the kernels now, so that no run has to wait for them."""
    from raybvs.cli import compiling

    compiling.compile_kernels(family or ["gaussian"], sampler or [], workers)


@command
def simulate(
    out: Annotated[str, plain("Prefix of the files to write.", "PREFIX")],
    design: Annotated[Text, plain("genotypes (default), linear or glm.", "NAME")] = None,
    n: Annotated[Text, plain("Individuals. Default 1000.", "N", "--n")] = None,
    p: Annotated[Text, plain("Variables. Default 10000.", "P", "--p")] = None,
    causal: Annotated[Text, plain("Variables with an effect. Default 10.", "K")] = None,
    family: Annotated[Text, plain("gaussian (default), binomial or poisson.", "NAME")] = None,
    heritability: Annotated[Text, plain("For genotypes. Default 0.4.", "H")] = None,
    missing: Annotated[Text, plain("Share of missing calls. Default 0.", "F")] = None,
    rho: Annotated[Text, plain("Correlation of neighbouring columns. Default 0.6.", "R")] = None,
    snr: Annotated[Text, plain("Signal-to-noise ratio, for linear. Default 2.", "S")] = None,
    seed: Annotated[Text, plain("Default 0.", "N")] = None,
) -> None:
    """Write genotypes with LD, or a paper's Gaussian design, and a trait with known causes."""
    given = flags.values_of(locals(), "out")
    from raybvs.jobs.simulate import Simulation, write_simulation
    from raybvs.settings import parse

    print("\n".join(write_simulation(out, parse(Simulation, given))))
