"""Time a solver to a given accuracy, under a cap. Needs ``fork`` (Linux, macOS)."""

import math
import multiprocessing
import signal
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

LEVELS = 30  # level k is the tolerance 10^(-k/2)
REPEATS = 7
REPEAT_SECONDS = 0.25  # runs are repeated while they fit in this time


@dataclass(frozen=True)
class Timing:
    """The time to an accuracy or, if it was not reached, a lower bound on it.

    Attributes:
        setting: The tolerance level or the number of iterations used.
        stalled: The solver ended within the cap, short of the accuracy.
    """

    seconds: float
    reached: bool
    setting: int
    stalled: bool = False

    def __str__(self) -> str:
        if self.stalled:
            return "stalls"
        return ("" if self.reached else "> ") + figure(1000 * self.seconds)


def figure(number: float) -> str:
    """Format a positive number with at least two significant digits."""
    return f"{number:,.{0 if number >= 10 else 1 if number >= 1 else 2}f}"


def speedup(pairs: Sequence[tuple[Timing, Timing]]) -> str:
    """The geometric mean of ``theirs / ours`` over pairs ``(ours, theirs)``."""
    if not all(ours.reached for ours, _ in pairs):
        return "not reached"
    ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
    exact = all(theirs.reached for _, theirs in pairs)
    return ("" if exact else "> ") + figure(statistics.geometric_mean(ratios))


def same_minimum(cost: float, other: float) -> bool:
    """Tell whether two runs that have converged may be compared by their times."""
    return math.isclose(cost, other, rel_tol=1e-9)


def fastest(timings: Sequence[Timing]) -> Timing:
    """The best of some timings; a solver that stalls is the last choice."""
    return min(timings, key=lambda t: (t.stalled, not t.reached, t.seconds))


def _capped_run(solve, gap, cap, repeats):
    """Return the best time of ``solve()`` and its gap, or None beyond the cap.

    Compiled solvers cannot be interrupted, so the run is made in a fork (which
    inherits the data and the JIT's code) that an alarm terminates.
    """

    def work():
        times = []
        while len(times) < repeats and sum(times) < REPEAT_SECONDS:
            signal.setitimer(signal.ITIMER_REAL, cap)
            start = time.perf_counter()
            solution = solve()
            times.append(time.perf_counter() - start)
        signal.setitimer(signal.ITIMER_REAL, 0)
        sender.send((min(times), gap(solution)))

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=work)
    process.start()
    process.join()
    with receiver, sender:
        if process.exitcode == -signal.SIGALRM:
            return None
        if process.exitcode:
            raise RuntimeError(f"the solver failed with exit code {process.exitcode}")
        return receiver.recv()


def time_by_tolerance(
    solve: Callable[[float], object],
    gap: Callable[[object], float],
    targets: Sequence[float],
    cap: float,
    earlier: Sequence[Timing] | None = None,
) -> list[Timing]:
    """Time ``solve(tolerance)`` at the loosest tolerance that reaches each target.

    Tolerances are searched to half a decade, or to a decade for runs that take
    over a quarter of the cap. ``earlier`` timings, such as those for another
    number of threads, spare the search if their tolerances still do.
    """
    trials = {}

    def run(level, repeats):
        return _capped_run(lambda: solve(10 ** (-level / 2)), gap, cap, repeats)

    def misses(level, target):
        if level not in trials:
            trials[level] = run(level, REPEATS if earlier else 1)
        return trials[level] is not None and not trials[level][1] <= target

    def search(target, level):
        # Tighten first, since loose runs are cheap. A gap falls at most like the
        # square of the tolerance, so a decade of it is worth at least a level.
        while misses(level, target):
            if level == LEVELS:
                return level
            decades = math.log10(min(1, trials[level][1]) / target)
            tried = [k for k in trials if k > level]
            level = min(level + max(2, int(decades)), LEVELS, *tried)
        while True:
            looser = max((k for k in trials if k < level), default=level)
            slow = trials[level] is None or trials[level][0] > cap / 4
            if level - looser <= (2 if slow else 1):
                return level
            middle = (looser + level) // 2
            if not misses(middle, target):
                level = middle

    timings = []
    for index, target in enumerate(targets):
        level = earlier[index].setting if earlier else 0
        if not earlier or misses(level, target):
            level = search(target, level)
        if trials[level] is None or misses(level, target):
            seconds = cap if trials[level] is None else trials[level][0]
            timings.append(Timing(seconds, False, level, trials[level] is not None))
            continue
        seconds = trials[level][0]
        if not earlier and seconds < REPEAT_SECONDS and (again := run(level, REPEATS)):
            seconds = min(seconds, again[0])
        timings.append(Timing(seconds, True, level))
    return timings


class _Finished(Exception):
    """Ends a traced run from inside its callback."""


def _trace(iterate, gap, targets, cap):
    timings, iteration, next_check, latest = [], 0, 1, None

    def check(point, seconds):
        current, pending = gap(point), targets[len(timings) :]
        timings.extend(
            Timing(seconds, True, iteration) for t in pending if current <= t
        )

    def observe(point):
        nonlocal iteration, next_check, latest, start
        iteration, latest = iteration + 1, point
        seconds = time.perf_counter() - start
        if seconds > cap:
            raise _Finished
        if iteration < next_check:
            return
        next_check = 1.02 * iteration
        check(point, seconds)
        if len(timings) == len(targets):
            raise _Finished
        start = time.perf_counter() - seconds  # the check is not the solver's time

    start = time.perf_counter()
    try:
        iterate(observe)
        missed = Timing(time.perf_counter() - start, False, iteration, stalled=True)
        if latest is not None:
            check(latest, missed.seconds)
    except _Finished:
        missed = Timing(cap, False, iteration)
    return timings + [missed] * (len(targets) - len(timings))


def time_by_trace(
    iterate: Callable[[Callable], object],
    gap: Callable[[object], float],
    targets: Sequence[float],
    cap: float,
) -> list[Timing]:
    """Time an iteration to the first iterate that reaches each target, within 2%.

    ``iterate(observe)`` calls ``observe(point)`` after every iteration. The clock
    stands still while the gap is computed.
    """
    runs = []
    while len(runs) < REPEATS and sum(run[-1].seconds for run in runs) < REPEAT_SECONDS:
        runs.append(_trace(iterate, gap, targets, cap))
    return [fastest(timings) for timings in zip(*runs, strict=True)]
