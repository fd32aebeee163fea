"""The flags that commands share. Values are validated in :mod:`raybvs.settings`."""

from collections import Counter
from typing import Annotated, Any

import typer
import typer.core

from raybvs.cli import report_failure
from raybvs.errors import InputError

# The flags that take a list with commas. Giving one twice is the same as giving one longer list.
_LISTS = ("covariates", "categorical", "chr", "id_column", "missing_codes", "columns", "traits")


class EachFlagOnce(typer.core.TyperCommand):
    """Refuses a repeated flag whose last value would otherwise silently win."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for flag, count in given.items():
            if count > 1 and not flag.multiple:
                error = InputError(f"{flag.opts[0]} is given {count} times, but takes one value.")
                raise typer.Exit(report_failure(error))
        return super().parse_args(ctx, args)


def values_of(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """A command's arguments without the ``others``. Repeats of a list flag are joined by commas."""
    return {
        name: ",".join(value) if value and name in _LISTS else value
        for name, value in arguments.items()
        if name not in others
    }


def _panel(title: str | None) -> Any:
    """Make a function that declares flags, which --help shows in the panel with this title."""

    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(
            *names, help=text, metavar=metavar, rich_help_panel=title, show_default=False
        )

    return option


data, filters, model = _panel("Data"), _panel("Filters"), _panel("Model")
sampling, stopping, running = _panel("Sampler"), _panel("Stopping"), _panel("Running")
scope, plain = _panel("Analyses"), _panel(None)
sets, summaries = _panel("Credible sets"), _panel("Summary statistics")

# Flags are read as text, so that the command and the Python interface validate them alike.
Text = str | None
Texts = list[str] | None  # The flag may be repeated, and its values add up.

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...",
        help="A PLINK prefix, VCF, BGEN, table or array; or one per chromosome.",
    ),
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="The run folder.")]

Covar = Annotated[Texts, data("Covariate file.", "FILE")]
Offset = Annotated[Text, data("Column added to a binary or count trait's predictor.", "NAME")]
Dosage = Annotated[bool | None, data("Read DS from a VCF where it is given, and else GT.")]
IdColumn = Annotated[Texts, data("The IDs' column, if the guess is wrong.", "NAME|NUMBER|none")]
MissingCodes = Annotated[Texts, data("More values that mean missing.", "-999,COLUMN=0|off")]
Ploidy = Annotated[Text, data("For frequencies. Default: as the values show.", "N")]
Sample = Annotated[Text, data("BGEN's .sample file. Default: the one beside it.", "FILE")]
MinusNine = Annotated[Text, data("What -9 means, where that is unclear.", "missing|value")]
Decimal = Annotated[Text, data("The decimal mark, where that is unclear.", ".|,")]
Encoding = Annotated[Text, data("Encoding of text files that do not mark theirs.", "NAME")]

Iterations = Annotated[Text, stopping("Total per chain after warm-up.", "N")]
Precision = Annotated[Text, stopping("Largest Monte Carlo error of a PIP. Default 0.01.", "E")]
MaxTime = Annotated[
    Text, stopping("Time limit. Default 3600 if neither above is given.", "SECONDS")
]

Workers = Annotated[Text, running("CPUs to use. Default: all that are allowed.", "W")]
Ray = Annotated[Text, running("Run on Ray. Default: on threads.", "local|auto|ADDRESS")]
Shards = Annotated[Text, running("Workers set aside for sweeps. Default: the spare ones.", "N")]
Memory = Annotated[Text, running("What one process may hold. Default: all allowed.", "SIZE")]
CheckpointInterval = Annotated[Text, running("Time between checkpoints. Default 30.", "SECONDS")]

Coverage = Annotated[Text, sets("Probability that a set holds an effect. Default 0.95.", "P")]
MinPurity = Annotated[Text, sets("Least absolute correlation in a set. Default 0.5.", "R")]
