"""From what the user asked for to a scan's plan and record, with nothing written."""

from collections import Counter

import msgspec
from threadpoolctl import threadpool_limits

from raybvs._version import __version__
from raybvs.analysis import support
from raybvs.analysis.choice import check_request
from raybvs.data.reasons import Counts
from raybvs.data.study import Objects
from raybvs.data.tables.pipes import is_pipe
from raybvs.errors import InputError
from raybvs.jobs.scan.account import account_of
from raybvs.jobs.scan.genotypes import Genotypes
from raybvs.jobs.scan.gwas import GwasPlan
from raybvs.jobs.scan.identity import PreparedScan, fingerprint
from raybvs.jobs.scan.plan import ScanPlan
from raybvs.jobs.scan.record import ScanRecord
from raybvs.jobs.scan.traits import TraitsPlan
from raybvs.settings import Goal, Inputs, Reporting, Scope, Settings
from raybvs.system.cloud import absolute

# A scan asks less of each analysis than a run does. Twice the error takes a quarter of the work,
# and each chain has a warm-up of its own to pay for.
DEFAULTS = {"chains": 4}
_PRECISION = 0.02


def _check(plan: ScanPlan) -> None:
    """Refuse a plan in which analyses could not be told apart, or none has anything to do."""
    if not plan.specifications:
        raise InputError("No trait or region is inside --chr and --region.")
    for name, count in Counter(spec.name for spec in plan.specifications).most_common(1):
        if count > 1:
            raise InputError(
                f"{count} analyses would be called {name!r}. Give the regions other names."
            )
    Counts.of(plan.reasons, "variables")
    if not plan.needed.any():
        opened, first = plan.study.opened, plan.specifications[0].region
        labels = [label for label in plan.places.labels if label]
        raise InputError(
            f"No region holds a variable that can be used. The first region is {first}, and "
            f"{opened.individuals.source} has the chromosomes {', '.join(labels[:30])}. The two "
            "may name chromosomes differently, or be of different genome builds."
        )


def plan_scan(
    inputs: Inputs,
    objects: Objects,
    scope: Scope,
    settings: Settings,
    goal: Goal,
    reporting: Reporting,
    cuts_blocks: bool = True,
) -> PreparedScan:
    """Read and check everything, the cheap things first."""
    settings = support.with_implied(settings, inputs, objects)
    check_request(support.features(settings, inputs, objects) | {support.SCAN}, settings)
    with threadpool_limits(1):
        plan: ScanPlan
        if support.has_summary_statistics(inputs, objects):
            plan = GwasPlan(inputs, objects, scope, settings, cuts_blocks)
        else:
            plan = TraitsPlan(inputs, objects, scope, settings)
    _check(plan)
    plan.study.remarks.adopt(plan.adjustment.remarks)
    has_kinship = bool(inputs.kinship) or objects.kinship is not None
    genotypes = Genotypes(plan.study, plan.needed, settings.background and not has_kinship)
    hashes = fingerprint(plan, genotypes, inputs)
    paths = inputs.paths
    if scope.regions and scope.regions != "auto":
        paths.add(scope.regions)
        scope = msgspec.structs.replace(scope, regions=absolute(scope.regions))
    can_be_read_again = not objects and not any(map(is_pipe, paths))
    record = ScanRecord(
        raybvs_version=__version__,
        analyses=len(plan.specifications),
        account=account_of(plan),
        warnings=plan.study.remarks.warnings,
        inputs=inputs.with_paths(absolute) if can_be_read_again else None,
        scope=scope,
        settings=settings,
        goal=Goal(goal.iterations, goal.precision or (None if goal.iterations else _PRECISION)),
        reporting=reporting,
        fingerprint=hashes,
        cuts_blocks=cuts_blocks,
    )
    return PreparedScan(plan, genotypes, record)


def plan_again(record: ScanRecord, location: str) -> PreparedScan:
    """Prepare a stored scan, from the files that its record names."""
    if record.inputs is None:
        raise InputError(
            f"The data of {location} came from memory or a pipe. Start the same scan again to "
            "continue it, or give one analysis's data to fit or run."
        )
    request = record.scope, record.settings, record.goal, record.reporting
    try:
        return plan_scan(record.inputs, Objects(), *request, record.cuts_blocks)
    except InputError as error:
        raise InputError(
            f"{error} If the scan's files have moved, repeat its command with the new paths."
        ) from None
