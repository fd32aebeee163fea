"""The plan of a scan of summary statistics: a block round each association, or as listed."""

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis import support
from raybvs.analysis.build import Specification
from raybvs.analysis.findings.signals import signal_of
from raybvs.data.formats.opened import VARIABLES
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.data.study import Objects
from raybvs.data.sumstats import scales
from raybvs.data.sumstats.former import format_2_z
from raybvs.data.sumstats.losses import SIGNIFICANT_Z, warn_of_losses
from raybvs.data.sumstats.panel import MatrixPanel, open_panel
from raybvs.data.sumstats.rows import Selection, additive_part, read_rows, stream_rows
from raybvs.data.sumstats.selection import by_site_or_name, select
from raybvs.data.sumstats.sources import Cells
from raybvs.data.sumstats.statistics import read_statistics
from raybvs.data.tables.pipes import with_local_copies
from raybvs.data.traits.phenotype import read_covariates
from raybvs.data.variants import filters
from raybvs.data.variants.regions import Places, Region, merged
from raybvs.errors import InputError
from raybvs.jobs.scan.blocks import into_blocks
from raybvs.jobs.scan.genotypes import value_flags
from raybvs.jobs.scan.plan import ScanPlan, digest, in_each_region, listed_regions
from raybvs.jobs.scan.rows import Row, with_signals
from raybvs.jobs.scan.tasks import Task
from raybvs.settings import Inputs, Scope, Settings
from raybvs.system.native.structs import Ints, Mask


def _placed(variants: pa.Table, panel: pa.Table) -> pa.Table:
    """The variants, at the sites of their namesakes in the panel where they have none."""
    if not variants["pos"].null_count:
        return variants
    namesakes = panel.take(pc.index_in(variants["variable"], panel["variable"].combine_chunks()))
    has_own = variants["pos"].is_valid()
    for name in ("chrom", "pos"):
        filled = pc.if_else(has_own, variants[name], namesakes[name])
        variants = variants.set_column(variants.column_names.index(name), name, filled)
    return variants


def _around_associations(
    objects: Objects, inputs: Inputs, panel: pa.Table, window: int, remarks: Remarks
) -> list[Region]:
    """A window either side of each significant variant. Those that overlap are merged."""
    inside = select(inputs, panel, is_named=True).inside
    hits = [VARIABLES.empty_table()]
    for rows in stream_rows(objects.sumstats, inputs, inside, Remarks()):
        stats = read_statistics(additive_part(rows), Remarks())
        hits.append(stats.variants.filter(stats.strength > SIGNIFICANT_Z))
    placed = _placed(pa.concat_tables(hits), panel)
    if unplaced := placed["variable"].filter(placed["pos"].is_null()).to_pylist():
        remarks.warn(
            f"{counted(len(unplaced), 'significant variant')}, such as {unplaced[0]!r}, could not "
            "be placed: neither the statistics nor the panel give a position."
        )
    sites = placed.select(["chrom", "pos"]).drop_null().to_pylist()
    if not sites:
        raise InputError(
            "No variant with a position has p below 5e-8, so --regions auto finds none."
        )
    return merged([Region(s["chrom"], s["pos"], s["pos"]).widened(window) for s in sites])


def _selection(regions: list[Region], panel: pa.Table, places: Places) -> Selection:
    """Chooses the rows of the statistics that lie in any of the regions."""
    names = panel["variable"].filter(places.covered(regions)).combine_chunks()

    def inside(keys: Cells) -> Mask:
        return by_site_or_name(keys, lambda sites: Places.of(sites).covered(regions), lambda: names)

    return Selection(inside, lambda keys: np.ones(len(next(iter(keys.values()))), bool))


def _moved(variants: pa.Table, panel: pa.Table) -> tuple[Ints, Places]:
    """The panel's variants that the statistics put elsewhere, and the places that those give."""
    namesakes = variants.take(pc.index_in(panel["variable"], variants["variable"].combine_chunks()))
    differs = pc.and_(
        pc.not_equal(namesakes["pos"], panel["pos"]), pc.not_equal(panel["variable"], ".")
    )
    rows = np.flatnonzero(np.asarray(pc.fill_null(differs, False)))
    return rows, Places.of(namesakes.take(rows))


class GwasPlan(ScanPlan):
    role = " with LD"

    def __init__(
        self,
        inputs: Inputs,
        objects: Objects,
        scope: Scope,
        settings: Settings,
        cuts_blocks: bool = True,
    ) -> None:
        inputs = with_local_copies(inputs)
        panel, remarks = open_panel(inputs, objects)
        variants = panel.variants
        if isinstance(panel, MatrixPanel):
            raise InputError(support.conflict({support.SCAN, support.LD_MATRIX}))
        if variants["pos"].null_count == len(variants):
            raise InputError(f"Regions need positions, which {panel.source} does not give.")
        if not scope.regions or scope.traits:
            raise InputError(
                "With --sumstats, give --regions auto or a file of them, and no --traits."
            )
        if scope.regions == "auto":
            regions = _around_associations(objects, inputs, variants, scope.window, remarks)
        else:
            regions = listed_regions(scope, inputs, remarks)
        self.study, self.places = panel.study, Places.of(variants)
        self.reasons = Reasons(len(variants))
        self.reasons.drop_each(panel.study.opened.unusable)

        selection = _selection(regions, variants, self.places)
        self.cells = read_rows(objects.sumstats, inputs, selection, remarks)
        stats = read_statistics(self.cells, remarks)
        self.variants, self.strength = _placed(stats.variants, variants), stats.strength
        self.row_places = Places.of(self.variants)
        self.moved, self.moved_places = _moved(stats.variants, variants)
        uncut = msgspec.structs.replace(inputs, chr=(), region=None)
        self.row_reasons = filters.filter_by_name(stats.variants, uncut, remarks)
        self.weights = None
        if inputs.prior_weights or objects.prior_weights is not None:
            given = objects.prior_weights
            self.weights = filters.prior_weights(stats.variants, inputs, given, remarks)

        stated = scales.stated_size(stats, stats.reasons.kept, inputs, self.cells.size)
        n = stated and (stated.people if inputs.in_sample else stated.effective)
        self.adjustment = read_covariates(panel.study, n if inputs.in_sample else None)
        used = self.adjustment.used
        if scope.regions == "auto" and cuts_blocks:
            regions = into_blocks(
                regions, self.variants, self.strength, self.study, self.places, used
            )
        self.specifications = in_each_region(settings, inputs.trait or "gwas", regions)
        size = scales.study_size(stated, len(used) if inputs.in_sample else None, panel.source)
        self.worker_inputs = value_flags(
            inputs, impute=inputs.impute, n=inputs.n or (n if np.isnan(stats.n).all() else None)
        )
        self.account = [f"Summary statistics: {self.cells.description}; n = {size:,}"]
        self.fingerprint = {
            "use of --impute": digest(inputs.impute),
            "z-scores": digest(stats.z.round(4), stats.n, self.row_reasons.kept, self.weights),
            "summary statistics": digest(
                stats.variants,
                stats.se,
                stats.frequency,
                stats.prior_weights,
                stats.reasons.codes,
                n,
            ),
            "individuals": digest(used, self.adjustment.fixed),
        }

    def format_2_fingerprint(self) -> dict[str, str]:
        z = format_2_z(self.cells).round(4)
        sizes = read_statistics(self.cells, Remarks()).n
        return {"z-scores": digest(z, sizes, self.row_reasons.kept, self.weights)}

    def completed(self, row: Row) -> Row:
        """Give a signal to a significant variant whose region could not be analysed."""
        if "n" in row:
            return row
        region = next(spec.region for spec in self.specifications if spec.name == row["analysis"])
        inside = self.row_places.rows(region)
        if not (self.strength[inside] > SIGNIFICANT_Z).any():
            return row
        lead = inside[self.strength[inside].argmax()]
        signal = signal_of(
            self.variants, np.array([lead]), self.strength[lead] ** 2, 0.0, "unexplained"
        )
        signal.note = f"Its region could not be analysed. {row['status']}"
        return row | with_signals([signal])

    def rows(self, region: Region | None) -> Ints:
        """Statistics of another genome build are matched by ID, wherever the panel has those."""
        by_name = self.moved[self.moved_places.rows(region)]
        return np.union1d(self.placed_rows(region), by_name[self.reasons.codes[by_name] == 0])

    def task(self, spec: Specification) -> Task:
        inside = self.row_places.rows(spec.region)
        reasons = self.row_reasons.take(inside)
        if not len(chosen := inside[reasons.kept]):
            raise InputError("The region has no summary statistics.")
        weights = None if self.weights is None else self.weights[chosen]
        rows, cells = self.rows(spec.region), self.cells.take(chosen)
        remarks = Remarks()
        warn_of_losses(self.variants.take(inside), self.strength[inside], reasons, remarks)
        return Task(spec, rows, cells, self.adjustment, weights, reasons.counts(), remarks)
