"""What a run on summary statistics can be asked for, and how it is read again."""

from raybvs.errors import InputError
from raybvs.readers.dataset import Dataset
from raybvs.readers.study import Objects
from raybvs.readers.sumstats.load import load_summary
from raybvs.readers.sumstats.quality import Settled
from raybvs.settings import Inputs, Settings, flag
from raybvs.store import tables
from raybvs.store.folder import Folder
from raybvs.store.manifest import Manifest

_OWN_FLAGS = ("columns", "n", "in_sample", "panel_size", "ld_variants", "keep_flagged")


def is_asked_for(inputs: Inputs, objects: Objects, settings: Settings) -> bool:
    """Whether the data are summary statistics. No flag may be one that would be ignored."""
    if not inputs.sumstats and objects.sumstats is None:
        for name in filter(lambda name: getattr(inputs, name), _OWN_FLAGS):
            raise InputError(f"{flag(name)} goes with --sumstats.")
        return False
    needs_individuals = {
        f"--family {settings.family}": settings.family != "gaussian",
        "--background": settings.background,
        "--no-standardize": not settings.standardize,
        "--sigma-prior": settings.sigma_prior,
        "--start lasso": settings.start == "lasso",
        "--rank-normal": inputs.rank_normal,
        "--offset": inputs.offset,
    }
    for name in filter(needs_individuals.get, needs_individuals):
        raise InputError(f"{name} needs individuals' traits, and cannot go with --sumstats.")
    if inputs.in_sample and inputs.panel_size:
        raise InputError("Give --in-sample or --panel-size, not both.")
    if settings.slab == "zellner" and not inputs.in_sample:
        raise InputError("With --sumstats, --slab zellner needs --in-sample.")
    return True


def read(
    inputs: Inputs, objects: Objects, threads: int, folder: Folder | None, earlier: Manifest | None
) -> Dataset:
    settled = None
    if folder and earlier and earlier.account.summary and tables.VARIABLES in folder.names():
        statuses = tables.read_parquet(folder, tables.VARIABLES)["status"].to_pylist()
        settled = Settled(statuses, earlier.account.summary.effective_size)
    return load_summary(inputs, objects, threads, settled)
