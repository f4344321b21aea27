"""Interrupts, and errors in users' functions, at random moments of calls, fits, scans and toys.

`run` starts a child process, which does the work and checks itself after each round. The child
asks for its interrupts on its output, and the parent sends them as real signals.
"""

import contextlib
import gc
import importlib
import json
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import types
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
from iminuit import Minuit
from iminuit.cost import LeastSquares
from support import peak_on_slope
from threadpoolctl import ThreadpoolController

import finitemc as fm

#: In seconds. An interrupt that has not come by then is lost.
PATIENCE = 60


class TableError(Exception):
    """An error that only the user knows."""


#: With the last two, a function says that it is undefined, which a fit may overcome.
ERRORS = OSError, TableError, KeyError, RuntimeError, ValueError, ZeroDivisionError
#: The fuse holds the calls that are left, the index of its error, whether it has blown, and
#: a count of all calls.
LEFT, KIND, BLOWN, CALLS = range(4)
fuse = [0, 0, 0, 0]


def share_fuse(shared):
    global fuse
    fuse = shared
    warnings.simplefilter("ignore")


def burn():
    fuse[CALLS] += 1
    left = fuse[LEFT]
    if left:
        fuse[LEFT] = left - 1
        if left == 1:
            fuse[BLOWN] = 1
            raise ERRORS[fuse[KIND]]("the fuse has blown")


def fragile(a):
    # A cost copies the globals of its functions, so the fuse is looked up anew.
    importlib.import_module("stress").burn()
    return math.exp(0.3 * a)


def events(size, bins):
    return {"x": np.random.default_rng(0).uniform(0, bins, size)}


def many_bins():
    """Threads share its bins, in the memory of the kernel that waits for them."""
    return fm.EffectiveBinnedNLL(*peak_on_slope(bins=150_000))


def many_events():
    """Threads share its events, within a call from the kernel to Python."""
    data, mc = peak_on_slope(bins=20, events=400)
    slope = fm.external(fragile)

    def weight(x, *, a=0.0):
        return 0.01 * np.exp(-0.1 * slope(a) * x)

    mc["events"] = fm.Reweighted(events(250_000, 20), weight, "x")
    return fm.EffectiveBinnedNLL(data, mc)


def through_numpy():
    data, mc = peak_on_slope(bins=12, events=400)

    def weight(x, *, a=0.0):
        return 4 * np.exp(-0.2 * fragile(float(a)) * x)

    mc["events"] = fm.Reweighted(events(1000, 12), weight, "x")
    return fm.EffectiveBinnedNLL(data, mc)


def many_templates(count=40, bins=200):
    """Its fits use BLAS, and never call Python."""
    mc = np.random.default_rng(0).exponential(50, (count, bins))
    model = {f"t{i}": fm.Template(row, variance="zero") for i, row in enumerate(mc)}
    return fm.PoissonBinnedNLL(np.round(mc.sum(axis=0)), model)


def calls(cost):
    """The value and the gradient at two points, since a cost may remember one."""
    points = [[shift + x for x in cost.start.values()] for shift in (0.1, 0.2)]
    return [[cost(*x), *cost.grad(*x)] for x in points]


def actions(pools):
    """By name, a cost and some work on it."""
    bins, threaded, plain = many_bins(), many_events(), through_numpy()
    wide = many_templates()
    small = fm.EffectiveBinnedNLL(*peak_on_slope())
    line = LeastSquares([1, 2], [1, 2], 0.1, lambda x, a: x * fragile(a))
    m, m_small, m_wide = fm.fit(plain), fm.fit(small), fm.fit(wide)
    grids = [m.values[p] + m.errors[p] * np.arange(-1, 2) for p in ("s", "b")]
    found = {
        "calls, many bins": (bins, lambda: calls(bins)),
        "calls, many events": (threaded, lambda: calls(threaded)),
        "calls, NumPy": (plain, lambda: calls(plain)),
        "fit, small": (small, lambda: list(fm.fit(small).values)),
        "fit, many events": (threaded, lambda: list(fm.fit(threaded).values)),
        "fit, NumPy": (plain, lambda: list(fm.fit(plain).values)),
        "fit, BLAS": (wide, lambda: list(fm.fit(wide).values)),
        "fit, Migrad": (plain, lambda: list(fm.fit(plain + line, a=0.1).values)),
        "interval, NumPy": (plain, lambda: list(fm.profile(m, "a", 5).interval())),
    }
    for name, pool in {"alone": None, **pools}.items():

        def toys(m, n, pool=pool):
            return lambda: fm.toys(m, {}, n=n, seed=1, executor=pool).delta.tolist()

        def scan(pool=pool):
            return fm.profile(m, ("s", "b"), grids, executor=pool).delta.tolist()

        def calibrated(pool=pool):
            scan = fm.profile(m_small, "s", 3, toys=20, seed=1, executor=pool)
            return scan.threshold(0.683).tolist()

        found[f"scan, NumPy, {name}"] = plain, scan
        found[f"scan with toys, {name}"] = small, calibrated
        found[f"toys, small, {name}"] = small, toys(m_small, 1500)
        found[f"toys, NumPy, {name}"] = plain, toys(m, 2)
        found[f"toys, BLAS, {name}"] = wide, toys(m_wide, 20)
    return found


class Processes(ProcessPoolExecutor):
    """A pool that can wait for the batches that an interrupted call has left it."""

    def __init__(self):
        context = multiprocessing.get_context("spawn")
        share_fuse(context.RawArray("q", 4))
        super().__init__(2, context, share_fuse, (fuse,))
        self.futures = []

    def submit(self, *arguments):
        self.futures.append(super().submit(*arguments))
        return self.futures[-1]

    def drain(self):
        running = [each for each in self.futures if not each.cancelled()]
        assert not wait(running, PATIENCE).not_done, "a worker is stuck"
        self.futures.clear()


def global_state(libraries, minuit):
    return {
        "collector": gc.isenabled(),
        "BLAS": [each.num_threads for each in libraries.lib_controllers],
        "filters": list(warnings.filters),
        "NumPy": np.geterr(),
        "handler": signal.getsignal(signal.SIGINT),
        "print level": minuit.print_level,
    }


def busy_threads():
    """The stacks of other threads that are within a task, and not just looking for one."""
    stacks = [
        traceback.extract_stack(frame)
        for thread, frame in sys._current_frames().items()
        if thread != threading.get_ident()
    ]
    tasks = {"work", "_run_items"}
    return [each for each in stacks if tasks & {frame.name for frame in each}]


keyboard = types.SimpleNamespace(listening=False, pressed=False)


def on_interrupt(*_):
    if keyboard.listening:
        keyboard.pressed = True
        raise KeyboardInterrupt


def interrupted(action, pauses):
    """Repeat the action, and ask for an interrupt after each pause. Return the answer's delay."""
    keyboard.pressed = False
    deadline = time.monotonic() + PATIENCE
    try:
        keyboard.listening = True
        print(json.dumps({"pauses": pauses}), flush=True)
        while not keyboard.pressed and time.monotonic() < deadline:
            action()
    except (KeyboardInterrupt, fm.FiniteMCWarning):  # toys answer with a warning
        keyboard.listening = False
    else:
        raise AssertionError("the interrupt was lost")
    answered = time.time()
    return answered - float(sys.stdin.readline())


def failing(action, calls, kind):
    """Run the action while the user's function fails once, after so many calls."""
    fuse[KIND], fuse[BLOWN], fuse[LEFT] = kind, 0, calls
    error = ERRORS[kind]
    try:
        action()
    except Exception as raised:
        quoted = isinstance(raised, RuntimeError) and "A fit failed" in str(raised)
        if not (type(raised) is error or (quoted and error in ERRORS[-2:])):
            raise
    else:
        assert error in ERRORS[-2:] or not fuse[BLOWN], f"{error} was swallowed"
    finally:
        fuse[LEFT] = 0


def child(seed, rounds, seconds, with_processes):
    """Do rounds until either limit is reached, and report each as a line of JSON."""
    rng = np.random.default_rng(seed)
    signal.signal(signal.SIGINT, on_interrupt)
    with contextlib.ExitStack() as stack:
        pools = {"threads": stack.enter_context(ThreadPoolExecutor(2))}
        if with_processes:
            pools["processes"] = stack.enter_context(Processes())
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Interrupted")
        cases = []
        for name, (cost, action) in actions(pools).items():
            expected = calls(cost), action()
            began, fuse[CALLS] = time.perf_counter(), 0
            action()
            duration = time.perf_counter() - began
            cases.append((name, cost, action, expected, duration, fuse[CALLS]))
        probes = ThreadpoolController(), Minuit(lambda x: x, 0)
        before = global_state(*probes)

        end = time.monotonic() + seconds
        for number in range(rounds):
            if time.monotonic() > end:
                break
            name, cost, action, expected, duration, uses = cases[number % len(cases)]
            report = {"action": name}
            print(f"Round {number}: {name}", file=sys.stderr)
            if uses and rng.random() < 0.5:
                call, kind = rng.integers([uses, len(ERRORS)]).tolist()
                failing(action, 1 + call, kind)
            else:
                # A key that bounces, or a launcher that passes the signal on, gives several.
                repeats = 10 ** rng.uniform(-5, -2, rng.choice([0, 0, 1, 3]))
                pauses = [rng.uniform(0, duration), *repeats]
                report["delay"] = interrupted(action, pauses)
                if len(repeats):  # a further interrupt ends the wait for an executor
                    wait_for_threads(pools["threads"])
            assert not (stacks := busy_threads()), stacks
            after = global_state(*probes)
            assert not (new := {k: v for k, v in after.items() if v != before[k]}), new
            if with_processes:
                pools["processes"].drain()
            assert calls(cost) == expected[0]
            np.testing.assert_equal(action(), expected[1])
            print(json.dumps(report), flush=True)


def wait_for_threads(pool):
    meeting = threading.Barrier(2, timeout=PATIENCE)
    list(pool.map(lambda _: meeting.wait(), range(2)))


def interrupting(code, log, **variables):
    """Run code in a child, interrupt it as it asks, and return its other lines of JSON."""
    paths = [str(Path(__file__).parent), *sys.path]
    variables |= {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_NUM_THREADS": "3"}
    reports = []
    with (
        log.open("w") as errors,
        subprocess.Popen(
            [sys.executable, "-X", "faulthandler", "-c", f"import stress\n{code}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            env=os.environ | variables,
        ) as process,
    ):
        watchdog = Watchdog(process)
        try:
            for line in process.stdout:
                watchdog.heard = time.monotonic()
                message = json.loads(line)
                if not (isinstance(message, dict) and "pauses" in message):
                    reports.append(message)
                    continue
                sent = []
                for pause in message["pauses"]:
                    time.sleep(pause)
                    sent.append(time.time())
                    process.send_signal(signal.SIGINT)
                print(sent[0], file=process.stdin, flush=True)
            process.wait()
        finally:
            process.kill()
    text = log.read_text()
    assert process.returncode == 0, f"exit code {process.returncode}: {text[-8000:]}"
    assert "Exception ignored" not in text, text[text.index("Exception ignored") :]
    return reports


class Watchdog(threading.Thread):
    """This aborts a child that hangs, which then prints the stacks of its threads."""

    def __init__(self, process):
        super().__init__(daemon=True)
        self.process = process
        self.heard = time.monotonic()
        self.start()

    def run(self):
        while self.process.poll() is None:
            if time.monotonic() > self.heard + 8 * PATIENCE:
                self.process.send_signal(signal.SIGABRT)
            time.sleep(1)


def run(log, seed, rounds, seconds=1e9, with_processes=False):
    """Return a report of each round, or raise an ``AssertionError`` with the child's log."""
    return interrupting(f"stress.child{seed, rounds, seconds, with_processes}", log)
