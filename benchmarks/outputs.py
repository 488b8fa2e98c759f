"""Where a training run's time goes. The arguments are the command's, as in: data.path=rows.npy inference.passes=1"""

import time
from collections import defaultdict
from typing import Any

from benchmarks.common import header, megabytes, row
from torchbnp.cli import commands, labels, outputs, training
from torchbnp.models import DPMixture, clustering
from torchbnp.monitor import projector
from torchbnp.report import gathering, page, plots

SECONDS: dict[str, float] = defaultdict(float)
PEAKS: dict[str, float] = {}
PARTS = {
    "the whole command": [(commands, "train")],
    "fitting": [(training, "_fit")],
    "the cluster tree": [(clustering, "build_hierarchy")],
    "labelling, in all": [(labels.Labelling, "write")],
    "labelling: scoring": [(DPMixture, "assign")],
    "labelling: gathering descriptions": [(gathering.Gathered, "add")],
    "describing the levels, and the map": [(page, "overview")],
    "report.html": [(page, "build"), (page.Page, "save")],
    "report.png": [(plots, "report"), (outputs, "write_figure")],
    "the projector": [(projector, "write")],
}


def clock(part: str, owner: Any, name: str) -> None:
    function = getattr(owner, name)

    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        try:
            return function(*args, **kwargs)
        finally:
            SECONDS[part] += time.perf_counter() - start
            PEAKS[part] = megabytes()

    setattr(owner, name, timed)


if __name__ == "__main__":
    for part, places in PARTS.items():
        for place in places:
            clock(part, *place)
    commands.train()
    header("Part", "Seconds", "Peak MB so far")
    for part in PARTS:
        row(part, SECONDS[part], PEAKS.get(part))
