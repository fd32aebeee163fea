"""The run loop: the same on threads and on Ray. It alone reads the clock and commits."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from raybvs.errors import HaltedError
from raybvs.inference.driver.driver import Outcome, Status
from raybvs.inference.rounds.pool import Job
from raybvs.inference.rounds.state import DriverState
from raybvs.jobs.execution.signals import Signals
from raybvs.jobs.execution.team import Host, Team
from raybvs.jobs.execution.time_limit import TimeLimit
from raybvs.jobs.run import manifest
from raybvs.jobs.run.manifest import Manifest, ProgressRecord
from raybvs.settings import Goal
from raybvs.system.machine import memory
from raybvs.system.store import checkpoints, records, trace
from raybvs.system.store.folder import Folder
from raybvs.system.store.lease import Lease

# progress.json is rewritten at most this often. That keeps `raybvs status` fresh, without a write
# for every short round.
_PROGRESS_SECONDS = 2.0
# Past the time limit, a run that has no draws yet gets a grace period in which to make a few. It is
# at least this long, so that even a very short limit can give a rough result.
_LEAST_GRACE_SECONDS = 2.0
# Under a long time limit, the grace period is this share of it, so that the overrun stays slight.
_GRACE_SHARE = 0.02

# A function that is called after each round with the status and the estimated seconds left.
Watcher = Callable[[Status, float], None]


class Session:
    """One command's stretch of a run. With no lease the folder is scratch, and nothing is kept.

    ``interval`` is the number of seconds between checkpoints.
    """

    def __init__(
        self, folder: Folder, lease: Lease | None, record: Manifest, interval: float, watch: Watcher
    ) -> None:
        self.folder, self.lease, self.record = folder, lease, record
        self.interval, self.watch = interval, watch
        self.flushed = 0  # The number of whole chunks of the trace that are known to be on disk.
        self.speed = 0.0  # The latest round's iterations per second, summed over the chains.

    def rewind(self, state: DriverState | None) -> None:
        """Cut the trace back to a checkpoint.

        Every later chunk goes, whether or not it was committed. The one that takes its place may
        hold smaller models, and so would not overwrite all its parts.
        """
        record = self.record
        self.flushed = state.chunks if state else 0
        record.state = "running"
        record.stopped_by = None
        record.converged = False
        record.draws, record.slots = (state.draws, state.slots) if state else (0, 1)
        manifest.write(self.folder, record)
        if stale := trace.stored_from(self.folder, self.flushed):
            extent = trace.Extent(record.settings.chains, record.draws, record.slots)
            self._commit_trace(extent, state.adaptive.history if state else [])
            for key in stale:
                self.folder.delete(key)

    def _commit_trace(self, extent: trace.Extent, history: list[dict[str, float]]) -> None:
        trace.commit(self.folder, extent, self.record.trace_labels, history)

    def _flush(self, extent: trace.Extent) -> None:
        """Make the trace's new chunks durable. A partial last one is flushed again next time."""
        chunks = range(self.flushed, -(-extent.draws // trace.CHUNK_DRAWS))
        self.folder.flush(trace.chunk_keys(extent.chains, chunks, extent.slots))
        self.flushed = extent.draws // trace.CHUNK_DRAWS

    def _progress(self, status: Status) -> ProgressRecord:
        error = None if math.isnan(status.error) else status.error
        counts = status.warmup, status.iterations
        return ProgressRecord(time.time(), status.warming_up, *counts, error, self.speed)

    def _record_counts(self, status: Status) -> None:
        """Copy the counts of iterations and draws into the manifest."""
        self.record.warmup, self.record.iterations = status.warmup, status.iterations
        self.record.draws, self.record.slots = status.extent.draws, status.extent.slots

    @contextlib.contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add to a timing, which sums over all the commands that worked on the run."""
        start = time.perf_counter()
        try:
            yield
        finally:
            timings = self.record.timings
            timings[name] = timings.get(name, 0.0) + time.perf_counter() - start

    def checkpoint(self, host: Host, goal: Goal, *, publish: bool = True) -> None:
        """Save the run's state and, with ``publish``, update the trace's extent and run.json.

        The order makes a crash harmless: chunks reach the disk first, then the checkpoint, and last
        the files that tell readers about them.
        """
        if self.lease is None:
            return
        with self.timed("checkpoints"):
            snapshot = host.snapshot()
            status = host.status(goal)
            self._flush(status.extent)
            self.lease.check()
            if snapshot is not None:
                checkpoints.save(self.folder, status.round, snapshot)
                self.record.last_checkpoint = self._progress(status)
            if publish:
                self._record_counts(status)
                self._commit_trace(status.extent, status.history)
                manifest.write(self.folder, self.record)

    def _rounds(self, host: Host, signals: Signals, goal: Goal, limit: TimeLimit) -> bool:
        """Run until the goal is met, which returns True, or until a signal or the deadline."""
        status = host.status(goal)
        saved = told = time.monotonic()
        while not status.done and not signals.received and limit.left() > 0:
            before = status
            start = time.monotonic()
            try:
                with self.timed("warmup" if status.warming_up else "sampling"):
                    status = host.step(goal)
            except HaltedError:
                break
            if before.warming_up:
                memory.release()
            now = time.monotonic()
            gained = status.warmup + status.iterations - before.warmup - before.iterations
            if gained > 0:
                self.speed = gained * status.extent.chains / (now - start)
            self.watch(status, min(self._seconds_left(status, goal), limit.left()))
            if now - saved >= self.interval and not status.done:
                self.checkpoint(host, goal)
                saved = time.monotonic()
            if self.lease and now - told >= _PROGRESS_SECONDS:
                self.folder.write(manifest.PROGRESS_KEY, records.to_json(self._progress(status)))
                told = now
        return status.done

    def _seconds_left(self, status: Status, goal: Goal) -> float:
        """Estimate the time to the goal, or return NaN if there is no telling yet."""
        has_target = goal.iterations is not None or status.iterations > 0
        if status.warming_up or not self.speed or not has_target:
            return math.nan
        # The Monte Carlo error falls with the square root of the number of iterations.
        needed = goal.iterations or status.iterations * (status.error / goal.error) ** 2
        return max(needed - status.iterations, 0.0) * status.extent.chains / self.speed

    def run(self, team: Team, signals: Signals, job: Job, snapshot: bytes | None) -> Outcome:
        """Sample until the goal or the time limit, starting from ``snapshot`` if there is one.

        After a signal, the run is marked as interrupted and `Interrupted` is raised.
        """
        try:
            return self._run(team, signals, job, snapshot)
        except HaltedError:  # A signal came before there were workers, and so anything to save.
            if not signals.received:
                raise
        self.record.state = "interrupted"
        if self.lease:
            manifest.write(self.folder, self.record)
        raise signals.interruption()

    def _run(self, team: Team, signals: Signals, job: Job, snapshot: bytes | None) -> Outcome:
        """Make the rounds, save a checkpoint, and then draw the outcome from the chains."""
        goal = self.record.goal
        team.halt(bool(signals.received))
        with TimeLimit(goal.seconds, team) as limit:
            host = team.host(job, snapshot)
            done = self._rounds(host, signals, goal, limit)
        memory.release()
        self.checkpoint(host, goal, publish=False)

        team.halt(bool(signals.received))
        grace = max(_LEAST_GRACE_SECONDS, _GRACE_SHARE * goal.seconds)
        try:
            with TimeLimit(max(limit.left(), 0.0) + grace, team), self.timed("sampling"):
                outcome = None if signals.received else host.outcome(goal)
        except HaltedError:
            outcome = host.outcome(goal, may_sample=False)
            done = False
        if signals.received or outcome is None:
            self.record.state = "interrupted"
            self.checkpoint(host, goal)
            raise signals.interruption()
        self._store_tail(outcome)
        met = "precision" if goal.iterations is None else "iterations"
        self.record.stopped_by = met if done else "max_time"  # type: ignore[assignment]
        return outcome

    def _store_tail(self, outcome: Outcome) -> None:
        """Add the draws of the last, unfinished round to the trace, and commit it."""
        status = outcome.status
        with self.timed("checkpoints"):
            if self.lease and outcome.tail:
                self.lease.check()
            trace.write_tail(self.folder, status.extent, outcome.tail)
            if self.lease:
                self._flush(status.extent)
                self._commit_trace(status.extent, status.history)
        self._record_counts(status)
