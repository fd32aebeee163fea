"""The flags that commands share. Values are validated in :mod:`raybvs.settings`."""

from typing import Annotated, Any

import typer


def _panel(title: str) -> Any:
    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(
            *names, help=text, metavar=metavar, rich_help_panel=title, show_default=False
        )

    return option


data, filters, model = _panel("Data"), _panel("Filters"), _panel("Model")
sampling, stopping, running = _panel("Sampler"), _panel("Stopping"), _panel("Running")
sets = _panel("Credible sets")

Text = str | None

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...",
        help="A PLINK prefix, VCF, BCF, BIMBAM, table, .npy or Zarr; or one per chromosome.",
    ),
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="The run folder.")]

Covar = Annotated[Text, data("Covariate file.", "FILE")]
Offset = Annotated[Text, data("Column added to a Poisson or binomial predictor.", "NAME")]
Dosage = Annotated[bool, data("Read DS from a VCF, not GT.", None, "--dosage")]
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
CheckpointInterval = Annotated[Text, running("Time between checkpoints. Default 30.", "SECONDS")]

Coverage = Annotated[Text, sets("Probability that a set holds an effect. Default 0.95.", "P")]
MinPurity = Annotated[Text, sets("Least absolute correlation in a set. Default 0.5.", "R")]
