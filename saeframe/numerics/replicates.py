"""The one runner for bootstraps, jackknives and simulation studies."""

import functools
import sys
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from saeframe.errors import SaeError, attempt
from saeframe.numerics.arrays import Floats

Task = Callable[[range, Sequence[np.random.Generator]], Sequence[Floats | SaeError]]

_MOST_FAILED = 0.05
_QUIET_SECONDS = 2


@attrs.frozen(eq=False)
class Replicates:
    values: Floats
    """The results of the replicates that succeeded, along the first axis."""
    failed: int
    reason: str
    """Why the first failure failed."""

    @property
    def notes(self) -> tuple[str, ...]:
        return (f"{len(self.values) + self.failed} replicates, of which {self.failed} failed.",)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (f"{self.notes[0]} The first: {self.reason}",) if self.failed else ()


def one_by_one(replicate: Callable[[int, np.random.Generator], Floats]) -> Task:
    """A task from a function that computes one replicate, given its number and generator."""
    return functools.partial(_each, replicate)


def run_replicates(
    task: Task,
    count: int,
    *,
    seed: int | None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    block: int = 50,
) -> Replicates:
    """Run `task(numbers, generators)` over blocks of replicates, on joblib's current back end.

    Each replicate has its own generator and the blocks are fixed, so the result does not depend
    on the workers. A task returns an array for each replicate, or the `SaeError` that ended it;
    more than 5% of those is an error. `progress=None` shows a bar on long interactive runs.
    """
    # Deferred: these take longer to import than most fits take to run.
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise SaeError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    entropy = np.random.SeedSequence(seed).entropy
    blocks = [range(start, min(start + block, count)) for start in range(0, count, block)]
    jobs = (delayed(_run_block)(task, numbers, entropy) for numbers in blocks)
    interactive = "ipykernel" in sys.modules or sys.stderr.isatty()
    shown = interactive if progress is None else progress
    delay = 0 if progress else _QUIET_SECONDS
    values: Floats = np.empty(0)
    done, failures = 0, []
    with tqdm(total=count, unit="replicate", disable=not shown, delay=delay, leave=False) as bar:
        for results in _results(Parallel, n_jobs, jobs):
            for result in results:
                if isinstance(result, SaeError):
                    failures.append(str(result))
                    continue
                if not done:
                    values = np.empty((count, *result.shape))
                values[done] = result
                done += 1
            bar.update(len(results))
    if len(failures) > _MOST_FAILED * count:
        raise SaeError(
            f"{len(failures)} of {count} replicates failed, which is more than "
            f"{_MOST_FAILED:.0%}. The first: {failures[0]}"
        )
    return Replicates(values[:done], len(failures), failures[0] if failures else "")


def _results(
    parallel: Callable[..., Callable[[object], Sequence[Sequence[Floats | SaeError]]]],
    n_jobs: int | None,
    jobs: object,
) -> Sequence[Sequence[Floats | SaeError]]:
    try:
        runner = parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this back end cannot stream its results
        runner = parallel(n_jobs=n_jobs)
    return runner(jobs)


def _run_block(task: Task, numbers: range, entropy: int) -> Sequence[Floats | SaeError]:
    seeds = (np.random.SeedSequence(entropy, spawn_key=(number,)) for number in numbers)
    return task(numbers, [np.random.default_rng(seed) for seed in seeds])


def _each(
    replicate: Callable[[int, np.random.Generator], Floats],
    numbers: range,
    rngs: Sequence[np.random.Generator],
) -> list[Floats | SaeError]:
    return [attempt(replicate, *pair) for pair in zip(numbers, rngs, strict=True)]
