"""Draws docs/img/drain.png from the last `make bench-chips`. `make pictures` runs it."""

import json
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent


def draw(results):
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    axes = figure.subplots()
    for row, (returned, ended) in enumerate(results.values()):
        axes.barh(row, min(returned, ended), 0.5, color="tab:blue")
        axes.barh(row, max(0, ended - returned), 0.5, returned, color="tab:red")
        axes.plot([returned] * 2, [row - 0.4, row + 0.4], color="black")
        inside = {"va": "center", "color": "white"}
        axes.text(min(returned, ended) - 6, row, "the drain returns", ha="right", **inside)
        if ended > returned:
            axes.text(
                returned + 6, row, f"{ended - returned:.0f} ms are still in the chip", **inside
            )
    axes.set_xlim(0, 530)
    axes.set_yticks(range(len(results)), list(results))
    axes.invert_yaxis()
    axes.set_xlabel("milliseconds on the wire: 480 bytes at 9600 baud, through a model pl2303")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    results = json.loads((ROOT / ".cache/drain.json").read_text())
    draw(results).savefig(ROOT / "docs/img/drain.png", dpi=110)
