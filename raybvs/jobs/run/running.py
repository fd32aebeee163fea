"""Start or continue a run. The command line and the Python interface both come this way."""

from typing import Any

import msgspec

from raybvs.data.preview import preview, roles_by_name
from raybvs.data.study import Objects
from raybvs.data.tables.pipes import with_local_copies
from raybvs.jobs.compiling import with_help
from raybvs.jobs.run import manifest
from raybvs.jobs.run.execute import execute
from raybvs.jobs.run.prepare import Audience, prepare, prepare_stored
from raybvs.jobs.run.result import Result
from raybvs.settings import Goal, Reporting, Resources, parse, split
from raybvs.system.store.folder import Folder


def start_run(
    groups: list[Any], objects: Objects, folder: Folder | None, audience: Audience
) -> Result:
    """Start or continue the run in ``folder``. With no folder, nothing is kept on disk.

    ``groups`` holds the validated options, in the order of ``settings.RUN_GROUPS``.
    """
    inputs, settings, goal, resources, reporting = groups
    with with_help(settings, resources):
        prepared = prepare(inputs, objects, settings, resources, folder, audience)
        return execute(prepared, goal, resources, reporting, folder, audience)


def describe_run(groups: list[Any], audience: Audience) -> list[str]:
    """Make a dry run: read and check the files, and return the account of what was read."""
    inputs, settings, _, resources, _ = groups
    inputs = with_local_copies(inputs)  # The files are read twice.
    with with_help(settings, resources):
        account = prepare(inputs, Objects(), settings, resources, None, audience).dataset.account
    roles = roles_by_name(inputs, [account.trait], (term.column for term in account.covariates))
    return [*preview(inputs, roles), "", *account.lines()]


def resume_options(given: dict[str, Any]) -> tuple[Goal, Resources, dict[str, Any]]:
    """Validate the options for resuming a run.

    The reporting options stay unparsed, because their defaults are the stored run's.
    """
    rest = dict(given)
    reporting = {name: rest.pop(name, None) for name in Reporting.__struct_fields__}
    goal, resources = split(rest, Goal, Resources)
    return goal, resources, reporting


def resume_run(
    folder: Folder, goal: Goal, resources: Resources, reporting: dict[str, Any], audience: Audience
) -> Result:
    """Continue the run in ``folder``. A goal or reporting option that is not given is kept."""
    record = manifest.read(folder)
    if record.inputs:
        prepared = prepare(record.inputs, Objects(), record.settings, resources, folder, audience)
    else:
        prepared = prepare_stored(folder, record, resources)
    if goal.open_ended:
        goal = msgspec.structs.replace(record.goal, max_time=goal.max_time or record.goal.max_time)
    given = {name: value for name, value in reporting.items() if value is not None}
    sets = parse(Reporting, msgspec.structs.asdict(record.reporting) | given)
    return execute(prepared, goal, resources, sets, folder, audience)
