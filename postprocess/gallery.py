"""One small picture of each textbook case, for the manual's gallery."""

from _paper import Paper

import parsim
from parsim.casefile import bundled
from parsim.plot import fields, style

IN_TIME = ("cull", "daily-series", "harvest")  # their totals tell the story


def draw(run, name, path):
    view, last = fields.View(run), len(run.times) - 1
    with style.picture(path, (2.9, 1.9)) as figure:
        axes = figure.add_subplot()
        if name in IN_TIME:
            axes.plot(run.totals_times, run.totals["u"])
            axes.set(xlabel="t", ylabel="total u")
        elif name == "branching":
            axes.plot(run.totals_times, run.totals["extinct"], ".-")
            axes.set(xlabel="t", ylabel="share of lines extinct")
        elif run.case.domain.ndim == 1:
            fields.draw_in_time(view, "u", axes)
        else:
            field = view.values("u", last)
            figure.colorbar(view.draw(axes, field, fields.shared_scale([field])), label="u")


paper = Paper("textbook", __doc__)
for name in (each.split("/")[1] for each in bundled.names() if each.startswith("textbook/")):
    end = parsim.load(f"textbook/{name}").time.end
    draw(paper.run(name, {"time.end": end / 4} if paper.quick else {}), name, paper.figure(name))
