"""Turn one analysis of a scan into a full run of the same model on the same data."""

import msgspec

from raybvs.data.study import Objects
from raybvs.errors import InputError
from raybvs.jobs.console import Console
from raybvs.jobs.run.execute import execute
from raybvs.jobs.run.prepare import prepare
from raybvs.jobs.run.result import Result
from raybvs.jobs.scan.identity import changed_data
from raybvs.jobs.scan.parts import saved_analyses
from raybvs.jobs.scan.plan import specify
from raybvs.jobs.scan.prepare import plan_again
from raybvs.jobs.scan.record import read_record
from raybvs.jobs.scan.traits import scanned
from raybvs.settings import Goal, Resources, Settings, suggest
from raybvs.system.store.folder import Folder


def rerun(
    scan: Folder, name: str, out: Folder, goal: Goal, resources: Resources, console: Console
) -> Result:
    record = read_record(scan)
    rows = {row["analysis"]: row for row in saved_analyses(scan, record).to_pylist()}
    if name not in rows:
        is_whole = record.state == "finished"
        advice = suggest(name, rows) if is_whole else "It was stopped: raybvs resume continues it."
        raise InputError(f"The scan has finished no analysis {name!r}. {advice}")
    if change := changed_data(record, plan_again(record, scan.location)):
        message = f"The files are not those that {scan.location} was made from: {change}."
        if record.fingerprint_version > 2:
            raise InputError(f"{message} Use raybvs run to analyse them as they are now.")
        console.warn(f"{message} Or an earlier release read them otherwise.")

    inputs, row, replace = record.inputs, rows[name], msgspec.structs.replace
    assert inputs is not None
    if not inputs.sumstats:
        inputs = replace(inputs, trait=row["trait"], scanned_traits=scanned(inputs, record.scope))
    if row["region"]:
        inputs = replace(inputs, region=row["region"], chr=())
    settings = replace(record.settings, chains=max(record.settings.chains, Settings().chains))
    settings = specify(settings, name, row["trait"]).settings
    prepared = prepare(inputs, Objects(), settings, resources, out, console)
    if row["n"] and (row["n"], row["p"]) != (prepared.record.n, prepared.record.p):
        console.warn(f"In the scan, this analysis had n = {row['n']:,} and p = {row['p']:,}.")
    return execute(prepared, goal, resources, record.reporting, out, console)
