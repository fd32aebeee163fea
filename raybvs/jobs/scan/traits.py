"""The plan of a scan of individuals: each trait in its window, in each region, or everywhere."""

import hashlib

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.build import Specification
from raybvs.data.individuals.sheet import Sheet
from raybvs.data.load import usable
from raybvs.data.remarks import Remarks, counted
from raybvs.data.study import Found, Objects, Study
from raybvs.data.tables import numbers
from raybvs.data.traits.phenotype import Phenotypes, several_traits, trait_column
from raybvs.data.variants import filters
from raybvs.data.variants.regions import Places, Region
from raybvs.errors import InputError
from raybvs.jobs.scan import plan
from raybvs.jobs.scan.genotypes import value_flags
from raybvs.jobs.scan.tasks import Task
from raybvs.models.families import family_named
from raybvs.settings import ALL_TRAITS, Inputs, Scope, Settings

_MOST_NAMED = 20  # A warning names this many traits, so that it fits on a few lines.


def scanned(inputs: Inputs, scope: Scope) -> tuple[str, ...]:
    """The scan's traits as they are named. It is empty if --trait names the only one."""
    if inputs.trait and scope.traits in ((), ALL_TRAITS):
        return ()
    return scope.traits or ALL_TRAITS


class TraitsPlan(plan.ScanPlan):
    def __init__(self, inputs: Inputs, objects: Objects, scope: Scope, settings: Settings) -> None:
        wanted = scanned(inputs, scope)
        if objects.y is None:
            inputs = msgspec.structs.replace(inputs, scanned_traits=wanted)
        self.study = study = Study.open(inputs, objects)
        if inputs.trait and wanted and inputs.trait not in wanted:
            study.remarks.warn(f"--trait {inputs.trait} is not scanned: only the --traits are.")
        pheno = study.sheets(objects.y, "y", "pheno")
        found = several_traits(study, pheno, wanted) or [trait_column(study, pheno)]
        self.traits: dict[str, Found] = {}
        for column, rows in found:
            if self.traits.setdefault(column.name, (column, rows))[0].cells is not column.cells:
                raise InputError(
                    f"Two traits are called {column.name!r}, so their analyses could not be told "
                    "apart."
                )
        self._left_out: dict[str, int] = {}
        self.specifications, extent = self._specify(scope, settings, pheno)
        self.account = [f"Regions: {extent}"]
        if reasons := [f"{count:,} {why}" for why, count in self._left_out.items() if count]:
            self.account.append(f"Traits left out: {', '.join(reasons)}")
        self.phenotypes = Phenotypes(study, family_named(settings.family), pheno, found)
        self.worker_inputs = value_flags(study.inputs)
        self._choose_variables(is_placed=any(spec.region for spec in self.specifications))
        self._read_traits()

    def _specify(
        self, scope: Scope, settings: Settings, pheno: list[Sheet]
    ) -> tuple[list[Specification], str]:
        """The analyses, and how the account describes their regions."""
        inputs = self.study.inputs
        if scope.regions == "auto":
            raise InputError("--regions auto needs --sumstats. Give a file of regions.")
        if scope.regions:
            regions = plan.listed_regions(scope, inputs, self.study.remarks)
            by_trait = (plan.in_each_region(settings, name, regions) for name in self.traits)
            extent = f"{len(regions):,} from {scope.regions}"
            return [spec for specs in by_trait for spec in specs], extent
        by_source = {sheet.individuals.source: sheet.places for sheet in pheno if sheet.places}
        places = {
            name: by_source[column.source][name]
            for name, (column, _) in self.traits.items()
            if column.source in by_source
        }
        if not places:
            plan.refuse_window(scope)
            specs = [plan.specify(settings, name, name) for name in self.traits]
            return specs, "none, so each trait is set against all the variables"
        own = {name: Region(*place) for name, place in places.items() if place}
        self._leave_out_unplaced([name for name in self.traits if name not in own])
        is_inside = plan.starts_inside(own.values(), inputs)
        self._left_out["outside --chr and --region"] = int((~is_inside).sum())
        return [
            plan.specify(settings, name, name, own[name].widened(scope.window))
            for name, inside in zip(own, is_inside, strict=True)
            if inside
        ], f"{scope.window:,} bases either side of each trait's position"

    def _leave_out_unplaced(self, names: list[str]) -> None:
        """Count and name the traits that have no position, and so no window."""
        self._left_out["with no position"] = len(names)
        shown = ", ".join(map(repr, names[:_MOST_NAMED])) + ", …" * (len(names) > _MOST_NAMED)
        if len(names) == len(self.traits):
            raise InputError(f"No trait has a position ({shown}). Give positions, or --regions.")
        if names:
            self.study.remarks.warn(
                f"The scan leaves out {counted(len(names), 'trait')} with no position: {shown}. "
                "Such traits can be scanned with --regions, or from a file without positions."
            )

    def _choose_variables(self, is_placed: bool) -> None:
        study, variables = self.study, self.study.opened.variables
        if is_placed and variables["pos"].null_count == len(variables):
            raise InputError(
                f"Regions need positions, which {study.opened.individuals.source} does not give."
            )
        # With regions, --chr and --region have chosen among those, and do not cut them short.
        uncut = msgspec.structs.replace(study.inputs, chr=(), region=None)
        self.reasons = usable(study, uncut if is_placed else study.inputs)
        given = study.objects.prior_weights
        self.weights = filters.prior_weights(variables, study.inputs, given, study.remarks)
        self.reasons.drop("prior weight 0", self.weights == 0)
        self.places = Places.of(variables)

    def _read_traits(self) -> None:
        """Hash the traits, and see who has them. They are parsed only when their turn comes."""
        shared, contents = self.phenotypes, hashlib.sha256()
        is_listed, has_any = np.zeros((2, self.study.individuals.count), bool)
        self._groups = {}
        for name in dict.fromkeys(spec.trait for spec in self.specifications):
            column, rows = self.traits[name]
            cells = numbers.blanked(column.cells.cast(pa.string()), column.codes)
            cells = cells.take(pa.array(rows, mask=rows < 0))
            is_missing = np.asarray(cells.is_null())
            self._groups[name] = hashlib.sha256(is_missing.tobytes()).hexdigest()[:16]
            contents.update(msgspec.json.encode(cells.to_pylist()))
            is_listed |= rows >= 0
            has_any |= ~is_missing
        if self.specifications:
            self.adjustment = shared.adjustment(is_listed, has_any)
        self.fingerprint = {
            "traits": contents.hexdigest()[:32],
            "covariates": plan.digest(shared.offset, *(each.values for each in shared.covariates)),
            "individuals": plan.digest(shared.people.kept),
            "variables": plan.digest(self.reasons.kept, self.weights),
        }

    def group(self, spec: Specification) -> str:
        return self._groups[spec.trait]

    def task(self, spec: Specification) -> Task:
        rows, remarks = self.rows(spec.region), Remarks()
        phenotype = self.phenotypes.read(self.traits[spec.trait], remarks)
        dropped = self.reasons.take(self.places.rows(spec.region)).counts()
        return Task(
            spec, rows, phenotype, phenotype.adjustment, self.weights[rows], dropped, remarks
        )
