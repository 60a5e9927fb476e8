"""A parity plot: one model's sensor values against another's."""

import math
from collections.abc import Sequence

import numpy as np

from jaxres.files import PathLike
from jaxres.report.figures import drawing, save

_MOST_PANELS = 16
_MOST_POINTS = 2000


def plot_parity(
    reference: np.ndarray,
    predicted: np.ndarray,
    names: Sequence[str],
    path: PathLike,
    *,
    labels: tuple[str, str] = ("reference", "model"),
) -> None:
    """Draw a panel for each sensor, from two arrays with the axes (case, sensor).

    Of many sensors, those with the largest error for their spread are shown. Of many cases, a
    sample is shown that holds the worst. Cases with NaN are left out.
    """
    reference, predicted = np.asarray(reference, float), np.asarray(predicted, float)
    known = np.isfinite(reference) & np.isfinite(predicted)
    errors = np.where(known, np.abs(predicted - reference), 0.0)
    spread = np.ma.masked_array(reference, ~known).std(axis=0).filled(0.0)
    badness = errors.max(axis=0, initial=0.0) / np.where(spread > 0, spread, 1.0)
    shown = np.sort(np.argsort(-badness, kind="stable")[:_MOST_PANELS])
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    with drawing(max(2.8 * columns, 4.5), 2.6 * rows + 0.6) as figure:
        for panel, sensor in enumerate(shown, start=1):
            axes = figure.add_subplot(rows, columns, panel)
            cases = np.flatnonzero(known[:, sensor])
            sample = cases[:: max(1, len(cases) // _MOST_POINTS)]
            x, y = reference[:, sensor], predicted[:, sensor]
            axes.plot(x[sample], y[sample], ".", markersize=3, alpha=0.5, rasterized=True)
            verdict = "no case was solved"
            if len(cases):
                worst = cases[errors[cases, sensor].argmax()]
                axes.axline((x[worst], x[worst]), slope=1, color="0.4", linewidth=0.7)
                axes.plot(x[worst], y[worst], "o", color="tab:red", fillstyle="none")
                verdict = f"worst error {errors[worst, sensor]:.2g} (ringed)"
            axes.set_title(f"{names[sensor][:40]}\n{verdict}", fontsize=9)
            axes.tick_params(labelsize=8)
            # Written out, the ticks of m³/s or Pa run into each other.
            axes.ticklabel_format(scilimits=(-2, 4))
            axes.locator_params(nbins=5)
            for axis in (axes.xaxis, axes.yaxis):
                axis.get_offset_text().set_fontsize(8)
        if len(shown) < len(names):
            figure.suptitle(f"The {len(shown)} worst of {len(names)} sensors")
        figure.supxlabel(labels[0])
        figure.supylabel(labels[1])
        save(figure, path)
