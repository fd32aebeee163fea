"""The geometry of the report's plots, in pixels. The template draws them as inline SVG."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.findings.loci import Locus
from raybvs.analysis.findings.posterior import PosteriorSummary
from raybvs.data.reasons import INCLUDED
from raybvs.system.native.structs import Floats, Ints, Mask

# The margins round a plot, which leave room for the axes' labels on the left and at the bottom.
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 14, 12, 38
# A scatter plot keeps this many dots, the highest first. More would only swell the page.
_MOST_DOTS = 12_000
# The Manhattan plot marks this many credible sets, since more labels would hide each other. The
# report's template quotes the same number.
_MOST_LABELS = 40
# A line is thinned to this many points, which is about one for each pixel or two of its width.
_MOST_LINE_POINTS = 300
# The plot of a set is about wide enough for this many variables on either side of its lead, so that
# even a set of one is seen among its neighbours.
_NEAR = 50
# Neighbours are coloured by r² with the lead, in this many equal bands. The style sheet and the
# report's legend have a colour for each.
_LD_BANDS = 5
# The number of the style sheet's colour for a lead variable, which is purple.
_LEAD_COLOUR = 6


@dataclass
class Mark:
    """A highlighted point. Its ``title`` is a tooltip, and its ``label`` is printed above it."""

    x: float
    y: float
    colour: int
    title: str = ""
    label: str = ""


@dataclass
class Plot:
    """Axes that map ``x_range`` and ``y_range`` onto a canvas, and what is drawn on them."""

    width: int
    height: int
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    x_title: str
    y_title: str
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    bands: list[tuple[float, float]] = field(default_factory=list)  # Shaded strips: x and width.
    dots: str = ""  # An SVG path that draws every dot of a scatter plot.
    ld_dots: list[str] = field(default_factory=list)  # An SVG path for each band of r².
    marks: list[Mark] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    bars: list[tuple[float, float, float]] = field(default_factory=list)  # Left, top and width.

    def __post_init__(self) -> None:
        self.x_range, self.y_range = (
            (low, high) if high > low else (low - 0.5, low + 0.5)
            for low, high in (self.x_range, self.y_range)
        )
        self.left, self.right = _LEFT, self.width - _RIGHT
        self.top, self.bottom = _TOP, self.height - _BOTTOM
        x_ticks = _ticks(*self.x_range, self.width // 110)
        self.x_ticks = [(float(self.x(v)), text) for v, text in x_ticks]
        self.y_ticks = [(float(self.y(v)), text) for v, text in _ticks(*self.y_range, 4)]

    def x(self, values: Floats | float) -> Any:
        return np.interp(values, self.x_range, (self.left + 6, self.right - 6)).round(1)

    def y(self, values: Floats | float) -> Any:
        return np.interp(values, self.y_range, (self.bottom, self.top + 8)).round(1)

    def scatter(self, x: Floats, y: Floats) -> None:
        """Draw one dot in each occupied 2 × 2 square of pixels, so that p does not set the size."""
        cells = (self.x(x) // 2).astype(int) * self.height + (self.y(y) // 2).astype(int)
        occupied = np.flatnonzero(np.bincount(cells))
        occupied = occupied[np.argsort(occupied % self.height, kind="stable")[:_MOST_DOTS]]
        points = (divmod(cell, self.height) for cell in occupied.tolist())
        self.dots = "".join(f"M{2 * column + 1} {2 * row + 1}h0" for column, row in points)

    def line(self, x: Floats, y: Floats) -> None:
        """Draw a line through the finite points, thinned if they are many."""
        step = len(x) // _MOST_LINE_POINTS + 1
        known = np.isfinite(y)
        points = zip(self.x(x[known][::step]), self.y(y[known][::step]), strict=True)
        self.lines.append(" ".join(f"{a:g},{b:g}" for a, b in points))


def _ticks(low: float, high: float, count: int) -> list[tuple[float, str]]:
    """Choose about ``count`` round values between ``low`` and ``high``, each with its label."""
    rough = (high - low) / max(count, 2)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * m for m in (1, 2, 2.5, 5, 10) if power * m >= rough * 0.999)
    values = np.arange(math.ceil(low / step), math.floor(high / step + 1e-9) + 1) * step
    return [(v, f"{v:,.10g}") for v in values.round(12).tolist()]


def _merge_labels(marks: list[Mark]) -> None:
    """Join labels that would be printed over each other into one."""
    for index, mark in enumerate(marks):
        for other in marks[:index]:
            if other.label and abs(other.x - mark.x) < 12 and abs(other.y - mark.y) < 10:
                other.label, mark.label = f"{other.label}, {mark.label}", ""
                break


class Genome:
    """Where each variable lies along one axis: by position if most have one, else by index."""

    def __init__(self, summary: pa.Table) -> None:
        self.summary = summary
        self.pip = summary["pip"].to_numpy()
        self.pos = pc.fill_null(summary["pos"], 0).to_numpy().astype(float)
        self.has_positions = 2 * np.count_nonzero(self.pos) > len(self.pos)
        coded = pc.dictionary_encode(pc.fill_null(summary["chrom"], "").combine_chunks())
        self.chrom, self.labels = coded.indices.to_numpy(), coded.dictionary.to_pylist()
        if not self.has_positions:
            self.along = np.arange(len(self.pos), dtype=float)
            return
        lengths = np.zeros(len(self.labels))
        np.maximum.at(lengths, self.chrom, self.pos)
        self.edges = np.concatenate([[0], np.cumsum(lengths + 0.004 * lengths.sum())])
        self.along = self.edges[self.chrom] + self.pos

    def _mark(self, plot: Plot, x: float, j: int, colour: int, label: str = "") -> None:
        title = f"{self.summary['variable'][j].as_py()}: PIP {self.pip[j]:.3f}"
        plot.marks.append(Mark(float(plot.x(x)), float(plot.y(self.pip[j])), colour, title, label))

    def manhattan(self, posterior: PosteriorSummary) -> Plot:
        """Plot every PIP along the genome, and mark the members of the first credible sets."""
        end = self.edges[-1] if self.has_positions else len(self.along) - 1
        x_title = "Chromosome" if self.has_positions else "Index"
        plot = Plot(960, 300, (0, end), (0, 1), x_title, "PIP")
        if self.has_positions:
            edges = plot.x(self.edges).tolist()
            spans = list(zip(edges, edges[1:], self.labels, strict=False))
            plot.x_ticks = [
                ((a + b) / 2, name[:8]) for a, b, name in spans if b - a > 6 * len(name[:8])
            ]
            plot.bands = [(a, b - a) for a, b, _ in spans[1::2] if b - a > 1]
        plot.scatter(self.along, self.pip)
        for number, found in enumerate(posterior.credible_sets[:_MOST_LABELS]):
            for rank, j in enumerate(found.members[:20]):
                self._mark(plot, self.along[j], j, number, "" if rank else str(number + 1))
        _merge_labels([mark for mark in plot.marks if mark.label])
        return plot

    def _window(self, members: list[int], locus: Locus | None) -> tuple[Floats, Mask, str]:
        """Choose the axis of a set's plot: return coordinates, which to show, and a title."""
        lead, rows = members[0], np.array(members)
        on_one_chromosome = (self.chrom[rows] == self.chrom[lead]).all()
        local = self.has_positions and on_one_chromosome and self.pos[rows].all()
        axis = self.pos / 1e6 if local else np.arange(len(self.pos), dtype=float)
        near = axis[max(lead - _NEAR, 0) : lead + _NEAR + 1]
        margin = max(np.ptp(axis[rows]) / 2, np.median(np.abs(near - axis[lead])) * 2, 1e-5)
        shown = (axis >= axis[rows].min() - margin) & (axis <= axis[rows].max() + margin)
        if local:
            shown &= (self.chrom == self.chrom[lead]) & (self.pos > 0)
        if locus:
            shown &= np.isin(np.arange(len(axis)), locus.rows)
        return axis, shown, f"Chromosome {self.labels[self.chrom[lead]]} (Mb)" if local else "Index"

    def locus(self, members: list[int], locus: Locus | None, colour: int) -> list[Plot]:
        """Plot a set among its neighbours: by marginal p-value if that is known, and by PIP."""
        axis, shown, title = self._window(members, locus)
        span = float(axis[shown].min()), float(axis[shown].max())
        pips = Plot(300, 150, span, (0, 1), title, "PIP")
        pips.scatter(axis[shown], self.pip[shown])
        for j in members[:100]:
            self._mark(pips, axis[j], j, colour)
        if locus is None:
            return [pips]
        visible = shown[locus.rows]
        rows, log_p, r2 = (np.array(v)[visible] for v in (locus.rows, locus.log_p, locus.r2))
        tests = Plot(300, 150, span, (0, max(log_p.max(), 1.0)), "", "−log₁₀ p")
        for band in range(_LD_BANDS):
            chosen = np.minimum(r2 * _LD_BANDS + 1e-9, _LD_BANDS - 1).astype(int) == band
            points = zip(tests.x(axis[rows[chosen]]), tests.y(log_p[chosen]), strict=True)
            tests.ld_dots.append("".join(f"M{x:.0f} {y:.0f}h0" for x, y in points))
        height = float(log_p[rows == members[0]][0])
        name = f"{self.summary['variable'][members[0]].as_py()}: −log₁₀ p {height:.1f}"
        x, y = float(tests.x(axis[members[0]])), float(tests.y(height))
        tests.marks.append(Mark(x, y, _LEAD_COLOUR, name))
        return [tests, pips]


def lines(x: Floats, series: Floats, x_title: str, y_title: str, width: int = 470) -> Plot:
    """Plot a line for each row of ``series``."""
    y_range = float(np.nanmin(series)), float(np.nanmax(series))
    plot = Plot(width, 190, (float(x.min()), float(x.max())), y_range, x_title, y_title)
    for row in series:
        plot.line(x, row)
    return plot


def histogram(probabilities: list[float], x_title: str) -> Plot:
    """Plot the probabilities of the whole numbers 0, 1, 2 and so on as bars."""
    sizes: Ints = np.flatnonzero(probabilities)
    x_range = sizes[0] - 1, sizes[-1] + 1
    plot = Plot(470, 190, x_range, (0, max(probabilities)), x_title, "Probability")
    plot.x_ticks = [(x, text) for x, text in plot.x_ticks if text.replace(",", "").isdecimal()]
    width = 0.8 * (plot.right - plot.left) / (np.ptp(sizes) + 2)
    for k in sizes:
        plot.bars.append((float(plot.x(k)) - width / 2, float(plot.y(probabilities[k])), width))
    return plot


def against_expected(summary: pa.Table) -> Plot | None:
    """Plot each z-score against what its neighbours predict, and mark the variants left out."""
    z, expected = (summary[name].to_numpy() for name in ("z", "expected_z"))
    if not (known := ~np.isnan(z + expected)).any():
        return None
    both = np.concatenate([z[known], expected[known]])
    span = float(both.min()), float(both.max())
    plot = Plot(470, 340, span, span, "z expected from neighbours", "z observed")
    plot.line(np.array(span), np.array(span))
    plot.scatter(expected[known], z[known])
    flagged = np.flatnonzero(known & np.asarray(pc.not_equal(summary["status"], INCLUDED)))
    for j in flagged[np.argsort(-np.abs(z - expected)[flagged])][:300]:
        title = f"{summary['variable'][j].as_py()}: {summary['status'][j].as_py()}"
        plot.marks.append(Mark(float(plot.x(expected[j])), float(plot.y(z[j])), 1, title))
    return plot
