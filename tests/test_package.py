"""What is public, which way imports point, and what an import costs."""

import ast
import collections
import graphlib
import inspect
from pathlib import Path

import pytest
from iminuit import Minuit
from support import peak_on_slope, run_python

import finitemc as fm

PACKAGE = Path(fm.__file__).parent
SHARED = "empty='warn', flow='drop', weighted_data=None, verbose=0, name=None, mc_variance='follow', blind=False"
TOYS = "seed=None, resample_mc=True, executor=None"

# Released programs rely on every line here. Add to them, and never take away.
METHOD = "method='likelihood'"
PUBLIC = {
    "Analytic": "scaled_cdf",
    "BarlowBeestonNLL": f"data, model, *, counts='effective', {SHARED}",
    "ChirkinNLL": f"data, model, *, {SHARED}",
    "Combination": "templates, coefficients, covariance=None, *, systematics=None",
    "Computed": "function",
    "Scaled": "component, factor, variance=None",
    "Shift": "observable, *, relative=0.0, absolute=0.0",
    "external": "function",
    "load": "path",
    "save": "result, path",
    "spline": "knots, values, p, kind='cubic'",
    "ConvolutionNLL": f"data, model, *, {SHARED}",
    "ConwayChi2": f"data, model, *, {SHARED}",
    "DembinskiAbdelmottelebChi2": f"data, model, *, {SHARED}",
    "EffectiveBinnedNLL": f"data, model, *, prior=(1.0, 0.0), {SHARED}",
    "HistFactoryChi2": f"data, model, *, staterror='gaussian', {SHARED}",
    "LogNormal": "up, down=None",
    "LogPosterior": "cost, prior=None",
    "MeanBinnedNLL": f"data, model, *, {SHARED}",
    "ModeBinnedNLL": f"data, model, *, {SHARED}",
    "ModifiedChi2": f"data, model, *, syst_variance=0.0, {SHARED}",
    "Morph": "up, down=None, *, noise='estimate'",
    "PearsonChi2": f"data, model, *, syst_variance=0.0, {SHARED}",
    "PoissonBinnedNLL": f"data, model, *, {SHARED}",
    "Reweighted": "events, weight, observables, *, generated=None, systematics=None, counts=None",
    "Template": "h, scale=None, *, normalize=False, variance=None, systematics=None",
    "constrained": "cost",
    "debias": "m",
    "fill_hist": "files, observables, *, weight=None, cut=None, chunk_size=250000, executor=None, variations=None",
    "fit": "cost, /, **start",
    "from_datacard": "path, cost=EffectiveBinnedNLL, mass=None, *, blind=False, noise='estimate'",
    "from_pyhf": "workspace, cost=EffectiveBinnedNLL, patch=None, *, measurement=None, blind=False, staterror='gaussian', noise='estimate'",
    "goodness_of_fit": f"m, *, toys=None, {TOYS}",
    "impacts": "m, parameter, *, executor=None, groups=None",
    "merge_bins": "mc, min_events=10.0, *, axis=0",
    "minima": "cost, n=32, seed=None, executor=None",
    "postfit": "m, channel=None, *, bins=None",
    "asimov": "cost, values=None",
    "yields": "m, *, prefit=False",
    "plot_pulls": "m, most=None, *, ax=None, label=None, color=None",
    "plot_correlations": "m, parameters=None, *, most=20, ax=None",
    "plot_variations": "cost, parameter, sample=None, channel=None, *, ax=None, axis=None",
    "profile": "m, parameters, grid=None, *, toys=0, seed=None, resample_mc=True, ncall=None, executor=None, method='likelihood'",
    "pvalue": f"m, point, *, toys=0, {TOYS}, {METHOD}",
    "read_events": "files, columns, *, cut=None, chunk_size=250000, executor=None",
    "read_hist": "spec, key=None",
    "read_hists": "spec, keys=None",
    "sample": "m, *, prior=None, walkers=None, burn=300, steps=3000, seed=None, executor=None",
    "significance": f"m, parameter, *, toys=0, {TOYS}, {METHOD}",
    "to_datacard": "cost, path, poi=None",
    "to_pyhf": "cost, poi=None",
    "toys": f"experiment, truth, *, n=1000, seed=None, interest=None, resample_data=True, resample_mc=True, executor=None, {METHOD}",
    "upper_limit": f"m, parameter, cl=0.95, *, toys=0, grid=None, {TOYS}, {METHOD}",
}
LAYERS = [
    {"_encoding"},
    {"_typing", "_messages", "_reports", "_settings", "_version"},
    {"_arguments", "_garbage"},
    {"_jit"},
    {"_math", "binning", "_execution"},
    {"description"},
    {"_trace"},
    {"model"},
    {"likelihoods"},
    {"engine"},
    {"cost"},
    {"solver"},
    {"debiasing"},
    {"inference"},
    {"io", "paper"},
    {"cli"},
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(
        inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    )
    return text[1:-1].replace(repr(fm.EffectiveBinnedNLL), "EffectiveBinnedNLL")


def test_public_names_and_arguments():
    assert set(fm.__all__) >= {*PUBLIC, "FiniteMCWarning", "likelihoods", "paper"}
    assert {name: signature(getattr(fm, name)) for name in PUBLIC} == PUBLIC
    assert fm.likelihoods.__all__ == ["effective", "mean", "mode", "poisson"]
    assert fm.paper.__all__ == ["Experiment"]
    assert (
        signature(fm.paper.Experiment)
        == "*, mc_events=10000, bins=30, background=50000.0, cost=EffectiveBinnedNLL"
    )


def test_the_reference_lists_every_public_name():
    reference = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    assert [name for name in fm.__all__ if f":: finitemc.{name}" not in reference] == []


def imports(part):
    """The other parts of the package that one part imports."""
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_bytes())))
    names = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("finitemc.")} - {
        part
    }


def test_imports_point_one_way():
    below = set()
    for layer in LAYERS:
        for part in layer:
            assert imports(part) <= below | {"plot"}, part
        below |= layer
    assert imports("plot") <= set().union(*LAYERS[:3])
    assert {
        path.stem for path in PACKAGE.iterdir() if not path.name.startswith("__")
    } == {*below, "plot", "py"}


def modules():
    """The syntax tree of each file, by its dotted name."""
    trees = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        trees[name.removesuffix(".__init__")] = ast.parse(path.read_bytes())
    return trees


def import_order(trees):
    """All imports count, also those for types and those inside functions."""
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                for alias in node.names:
                    module = f"{node.module}.{alias.name}"
                    graph[name].add(module if module in trees else node.module)
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_files_import_each_other():
    assert "finitemc.cost.base" in import_order(modules())
    circle = {
        "a": ast.parse("if TYPE_CHECKING:\n    from b import B"),
        "b": ast.parse("def f():\n    import a"),
    }
    with pytest.raises(graphlib.CycleError):
        import_order(circle)


def test_no_two_classes_share_a_name():
    nodes = (node for tree in modules().values() for node in ast.walk(tree))
    names = (node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    counts = collections.Counter(names)
    assert [name for name, count in counts.items() if count > 1] == []


def private(name):
    return name.startswith("_") and not name.endswith("__")


def trespasses(tree):
    """The private names that a package uses, and neither defines nor sets on its own objects."""
    nodes = list(ast.walk(tree))
    own = set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own.update([node.attr] * (getattr(node.value, "id", None) == "self"))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used.update(node.name for node in nodes if isinstance(node, ast.alias))
    return set(filter(private, used - own)), set(filter(private, own))


def test_no_package_reaches_into_another():
    found = {}
    for path in PACKAGE.iterdir():
        files = path.rglob("*.py") if path.is_dir() else [path] * (path.suffix == ".py")
        body = [node for file in files for node in ast.parse(file.read_bytes()).body]
        found[path.stem] = trespasses(ast.Module(body, []))
    for part, (used, _) in found.items():
        # Some names of named tuples and of Minuit happen to be ours too.
        minuit = {*Minuit.__slots__, *dir(Minuit(lambda x: x, 0).fcn)}
        foreign = {"_replace", "_asdict", *(minuit if part == "solver" else ())}
        for other, (_, own) in found.items():
            assert not (used & own) - foreign, f"{part} reaches into {other}"
    assert trespasses(ast.parse("cost._channel; from a import _b"))[0] == {
        "_channel",
        "_b",
    }


def test_an_import_loads_nothing_heavy():
    loaded = run_python("-c", "import sys, finitemc; print(*sys.modules)").split()
    assert not {
        "uproot",
        "awkward",
        "matplotlib",
        "emcee",
        "distributed",
        "pyhf",
    } & set(loaded)


def test_without_a_writable_cache():
    # Permissions do not stop root, so this tells Numba itself that no folder is writable.
    script = """if True:
        from numba.core import caching
        def refuse(self):
            raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        import finitemc as fm
        fm._jit.cache.folders = list
        events = fm.Reweighted({"x": [0.5, 0.7]}, lambda x, *, s=1.0: s * x, "x")
        print(fm.PoissonBinnedNLL(([0], [0, 1]), events)(5.0))
    """
    assert float(run_python("-c", script)) == pytest.approx(6)


# The same holds for these.
SCAN = "best delta grid parameters plot threshold threshold_error to_hist valid values"
ATTRIBUTES = {
    "scan": f"{SCAN} interval",
    "plane": f"{SCAN} contour",
    "interval": "ends errors pieces",
    "toys": "bias coverage delta errors failures interest messages plot pulls seeds truth valid values",
    "limit": "cl curve expected observed parameter plot",
    "impacts": "error groups mc_statistics nuisances parameter plot value",
    "impact": "constraint down error pull up value",
    "postfit": "components observed plot total total_yield yields",
    "yields": "get items keys notes plot plot_summary to_latex values",
    "debiased": "assumed covariance errors is_plain noise shifts values",
    "significance": "error pvalue",
    "goodness": "error ndof pvalue statistic toys",
    "cost": "blind components data diagnose errordef grad has_grad mask n name ndata npar prediction pulls start verbose visualize",
}


@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
def test_attributes_of_results():
    cost = fm.ConwayChi2(*peak_on_slope())
    m = fm.fit(cost)
    scan, impacts = fm.profile(m, "s"), fm.impacts(m, "s")
    found = [
        scan,
        fm.profile(m, ("s", "b"), 5),
        scan.interval(),
        fm.toys(m, {}, n=3, seed=1),
        fm.upper_limit(m, "s"),
    ]
    found += [
        impacts,
        impacts.nuisances["b"],
        fm.postfit(m),
        fm.yields(m),
        fm.debias(m),
        fm.significance(m, "s"),
    ]
    found += [fm.goodness_of_fit(m, toys=0), cost]
    for (kind, names), result in zip(ATTRIBUTES.items(), found, strict=True):
        inherited = {
            name
            for base in (float, tuple)
            if isinstance(result, base)
            for name in dir(base)
        }
        assert {name for name in set(dir(result)) - inherited if name[0] != "_"} == set(
            names.split()
        ), kind
        assert " at 0x" not in repr(result)
        assert kind in ("impact", "cost") or result._repr_html_()
