"""The lite forms beside iminuit's, and Barlow–Beeston beside ROOT's TFractionFitter."""

import numpy as np
from measure import duration, ratio, report, seconds
from problems import SIZES, call_speed, pair, templates

import finitemc as fm


def lite():
    for bins, samples in SIZES:
        row = [f"{bins:,} × {samples}"]
        for kind, method in (
            (fm.ConwayChi2, "jsc"),
            (fm.DembinskiAbdelmottelebChi2, "da"),
        ):
            row += call_speed(
                *pair(bins, samples, kind, method), 10 if bins <= 100 else 5
            )
        yield row


def barlow_beeston(bins, samples, target):
    import ROOT

    ROOT.TH1.AddDirectory(False)
    data, mc = templates(bins, samples, weighted=False)
    mc = mc[..., 0]
    histograms = [ROOT.TH1D("", "", bins, 0, bins) for _ in range(1 + samples)]
    for histogram, counts in zip(histograms, [data, *mc], strict=True):
        histogram.SetContent(np.pad(counts, 1))
    sources = ROOT.TObjArray()
    for histogram in histograms[1:]:
        sources.Add(histogram)

    def theirs():
        fitter = ROOT.TFractionFitter(histograms[0], sources, "Q")
        for j in range(samples):
            fitter.Constrain(j, 0.0, 1.0)
        assert int(fitter.Fit()) == 0
        return (
            np.array(fitter.GetFitter().Result().Parameters())
            * data.sum()
            / mc.sum(axis=1)
        )

    def build():
        return fm.BarlowBeestonNLL(data, {f"x{j}": each for j, each in enumerate(mc)})

    # Both start from equal fractions of the data.
    cost, start = build(), data.sum() / samples / mc.sum(axis=1)
    start = dict(zip(cost.start, start, strict=True))
    m = fm.fit(cost, **start)
    np.testing.assert_allclose((theirs() - m.values) / m.errors, 0, atol=0.1)
    fast, slow, whole = seconds(
        lambda: fm.fit(cost, **start), theirs, lambda: fm.fit(build())
    )
    return [
        f"{bins:,} × {samples}",
        duration(fast),
        duration(slow),
        ratio(slow / fast, target),
        duration(whole),
    ]


if __name__ == "__main__":
    report(
        "One call of the lite forms, beside iminuit's",
        [
            "bins × templates",
            "Conway",
            "speed-up",
            "Dembinski–Abdelmotteleb",
            "speed-up",
        ],
        lite(),
    )
    report(
        "BarlowBeestonNLL with fm.fit",
        [
            "bins × templates",
            "finitemc",
            "TFractionFitter",
            "speed-up",
            "with building",
        ],
        (
            barlow_beeston(*size, target)
            for size, target in zip(SIZES, (1, 1, 3), strict=False)
        ),
    )
