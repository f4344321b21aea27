"""Real interrupts, which go only to child processes."""

import sys
import textwrap

import pytest
import stress

pytestmark = pytest.mark.skipif(
    sys.platform == "win32", reason="SIGINT cannot be sent to one process"
)

PREAMBLE = """
import json, signal, warnings
import numpy as np
import finitemc as fm
from support import peak_on_slope
signal.signal(signal.SIGINT, stress.on_interrupt)
warnings.simplefilter("ignore")
"""


@pytest.fixture
def in_child(tmp_path):
    return lambda code: stress.interrupting(
        PREAMBLE + textwrap.dedent(code), tmp_path / "log"
    )


def test_interrupts_and_errors_at_random_moments(tmp_path):
    reports = stress.run(tmp_path / "log", seed=0, rounds=38)
    assert len(reports) == 38
    assert {"delay" in report for report in reports} == {True, False}


def test_long_work_is_interrupted(in_child):
    """Each would take many minutes, so a generous bound shows that it was cut short."""
    reports = in_child("""
        from concurrent.futures import ThreadPoolExecutor
        from finitemc._execution import Runner
        from finitemc.solver.problem import Problem

        problem = Problem.starting(fm.EffectiveBinnedNLL(*peak_on_slope(100_000)), {})

        def one_compiled_call(fits=50_000):
            problem.minimize_each(np.full((fits, 2), 3.0), problem.free)

        one_compiled_call(1)
        print(stress.interrupted(one_compiled_call, [0.3]))
        with ThreadPoolExecutor(2) as pool:
            runner = Runner(lambda _: one_compiled_call(), pool)
            print(stress.interrupted(lambda: list(runner.ordered([1, 2])), [0.3]))
            assert not stress.busy_threads()
    """)
    assert len(reports) == 2
    assert max(reports) < 20


def test_toys_on_an_executor_are_kept(in_child):
    (kept,) = in_child("""
        from concurrent.futures import ThreadPoolExecutor

        class Pool(ThreadPoolExecutor):
            batches = 0

            def submit(self, *arguments):
                self.batches += 1
                if self.batches == 12:
                    print(json.dumps({"pauses": [0]}), flush=True)
                return super().submit(*arguments)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        cost = fm.EffectiveBinnedNLL(*peak_on_slope())
        with Pool(2) as pool, warnings.catch_warnings(record=True, action="always") as caught:
            table = fm.toys(cost, {"s": 1}, n=10**6, seed=1, executor=pool)
        assert f"holds {len(table):,} of 1,000,000 toys" in str(caught[0].message)
        assert not table.failures
        print(len(table))
        input()
    """)
    assert 0 < kept < 10**6


def test_no_interrupt_is_lost_while_compiling(in_child):
    (count,) = in_child("""
        import gc, itertools, time
        from finitemc._jit.compilation import address, kernel

        def compile_more():
            # Such functions are never cached.
            def double(x: float) -> float:
                return 2 * x

            assert address(double) and kernel(double)(2.0) == 4

        compile_more()
        began = time.perf_counter()
        compile_more()
        pauses = np.linspace(0, time.perf_counter() - began, 20)
        for pause in pauses:
            stress.interrupted(compile_more, [pause])
            assert gc.isenabled() and signal.getsignal(signal.SIGINT) is stress.on_interrupt
        compile_more()
        print(len(pauses))
    """)
    assert count == 20
