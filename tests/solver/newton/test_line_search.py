"""The line search as plain Python, on a cost of one parameter."""

from types import SimpleNamespace

from finitemc.solver.newton import line_search


def test_a_rejected_doubling_leaves_no_trace(monkeypatch):
    def cost(_, request):
        request.penalised_bins = int(request.x[0] > 1.5)
        return -10 * request.x[0]

    monkeypatch.setattr(line_search, "call", lambda routine, *rest: routine(*rest))
    search = SimpleNamespace(
        size=1,
        free=[True],
        low=[-9.0],
        high=[9.0],
        x=[0.0],
        goal=[1.0],
        trial=[0.0],
        value=0.0,
        predicted=1.0,
        gradient=[-2.0],
        trial_gradient=[0.0],
        hessian=None,
        trial_hessian=None,
        corrected=False,
        calls=0,
        penalised_bins=0,
        request=SimpleNamespace(aborted=False),
        objective=SimpleNamespace(evaluate=cost),
        routines=SimpleNamespace(try_step=line_search.try_step),
    )
    assert line_search.advance(search, order=1) == 1
    assert (search.calls, search.x, search.penalised_bins) == (2, [1.0], 0)
