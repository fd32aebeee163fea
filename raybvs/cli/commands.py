"""The commands, whose docstrings are their help.

Each imports what it needs inside its body, so that --help loads nothing heavy.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from raybvs._version import __version__
from raybvs.cli import REPORTED, flags, report_failure
from raybvs.errors import InputError

Command = Callable[..., None]

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def command(panels: dict[str, flags.Entries] | None = None) -> Callable[[Command], None]:
    """Register a command, whose expected failures become a message and an exit status.

    Beside its own parameters it takes the flags of the ``panels``, and receives those as keywords.
    """

    def register(function: Command) -> None:
        def reported(**arguments: Any) -> None:
            try:
                function(**flags.joined(arguments))
            except REPORTED as error:
                raise typer.Exit(report_failure(error)) from None

        own = [
            p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD
        ]
        for title, entries in (panels or {}).items():
            own += [flags.parameter(name, entry, title) for name, entry in entries.items()]
        reported.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
        reported.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
        app.command(function.__name__, cls=flags.EachFlagOnce, help=function.__doc__)(reported)

    return register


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


def _request(data: list[str], given: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The folder to write, which is None for a dry run, and the options as Python takes them."""
    out, is_dry, pairs = given.pop("out"), given.pop("dry_run"), given.pop("option")
    if not out and not is_dry:
        raise InputError("Name the folder to write with --out.")
    return None if is_dry else out, given | {"data": data, "options": _sampler_options(pairs or [])}


@command(flags.ANALYSING | {"Running": flags.FOLDER | flags.RUNNING | flags.SHARDS})
def run(data: flags.Data, **given: Any) -> None:
    """Find which variables affect a trait. The same command continues an existing run."""
    from raybvs.settings import RUN_GROUPS, split

    out, options = _request(data, given)
    groups = split(options, *RUN_GROUPS)
    from raybvs.cli import show
    from raybvs.data.study import Objects
    from raybvs.jobs.console import Console
    from raybvs.jobs.run.running import describe_run, start_run
    from raybvs.system.store.folder import open_folder

    if not out:
        return show.lines(describe_run(groups, Console(enabled=False)))
    folder = open_folder(out)
    with Console() as console:
        result = start_run(groups, Objects(), folder, console)
    show.closing(result, folder)


@command({"Analyses": flags.SCOPE} | flags.ANALYSING | {"Running": flags.FOLDER | flags.RUNNING})
def scan(data: flags.Data, **given: Any) -> None:
    """One analysis for each trait, gene or region, to --precision 0.02 with 4 chains by default."""
    from raybvs.cli import scans

    scans.start(*_request(data, given))


@command({"Stopping": flags.STOPPING, "Running": flags.RUNNING})
def rerun(
    directory: Annotated[str, typer.Argument(metavar="DIR", help="The scan's folder.")],
    analysis: Annotated[str, typer.Argument(metavar="ANALYSIS", help="Its name in analyses.tsv.")],
    out: Annotated[str, typer.Option(help="The new run's folder.", metavar="DIR")],
    **given: Any,
) -> None:
    """Turn one analysis of a scan into a full run, with its own report."""
    from raybvs.cli import scans

    scans.rerun(directory, analysis, out, given)


@command({"Stopping": flags.STOPPING, "Running": flags.RUNNING | flags.SHARDS, "Sets": flags.SETS})
def resume(directory: flags.Directory, **given: Any) -> None:
    """Continue or extend a run, or draw its credible sets afresh."""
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


@command()
def status(directory: flags.Directory) -> None:
    """Show the progress of a live, dead or finished run."""
    from raybvs.cli import scans, show

    folder, is_scan = _open(directory)
    (scans if is_scan else show).status(folder)


@command()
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


@command()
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


@command({"Data": flags.READING | flags.PREDICTING})
def predict(
    directory: flags.Directory,
    data: flags.Data,
    out: Annotated[
        str | None, typer.Option(help="Default: standard output.", metavar="FILE")
    ] = None,
    **given: Any,
) -> None:
    """Predict the trait of new individuals, averaging over models."""
    from raybvs.data.study import Objects
    from raybvs.jobs.console import Console
    from raybvs.jobs.output.tsv import to_tsv

    prediction = _read(directory)._predict(given | {"data": data}, Objects())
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


@command({"Running": flags.WORKERS})
def compile(
    family: Annotated[list[str] | None, typer.Option(help="Default gaussian.")] = None,
    sampler: Annotated[list[str] | None, typer.Option(help="Default: those of auto.")] = None,
    **given: Any,
) -> None:
    """Compile the kernels now, so that no run has to wait for them."""
    from raybvs.cli import compiling

    compiling.compile_kernels(family or ["gaussian"], sampler or [], given["workers"])


@command({"Simulation": flags.SIMULATION})
def simulate(out: Annotated[str, typer.Option(help="Prefix of the files.")], **given: Any) -> None:
    """Write genotypes with LD, or a paper's Gaussian design, and a trait with known causes."""
    from raybvs.jobs.simulate import Simulation, write_simulation
    from raybvs.settings import parse

    print("\n".join(write_simulation(out, parse(Simulation, given))))
