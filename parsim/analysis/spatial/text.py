"""The reports of `invasion` and `steady` as lines of text, for a terminal or a page."""

from collections.abc import Iterator
from typing import Any

Report = dict[str, Any]


def _with_error(number: float, error: float | None) -> str:
    """Shows a number, and what the grid may add to it if that reaches the digits shown."""
    is_visible = error and error > 1e-7 * abs(number)
    return f"{number:.7g} (grid error {error:.1g})" if is_visible else f"{number:.7g}"


def _group_lines(entry: Report) -> Iterator[str]:
    names, errors = ", ".join(entry["group"]), entry.get("grid_error", {})  # Older reports lack it.
    if "no_growth" in entry:
        yield f"{names}: no growth rate, since {entry['no_growth']}"
        return
    growth = float("-inf") if entry["growth"] is None else entry["growth"]
    verdict = "it invades" if growth > 0 else "it dies out"
    yield f"{names}: growth when rare {_with_error(growth, errors.get('growth'))}, so {verdict}"
    if entry["speed"] is None:
        yield f"  no spreading speed: {entry['no_speed']}"
    else:
        speed = _with_error(entry["speed"], errors.get("speed"))
        yield f"  spreading speed along x, with no walls in its way: {speed}"


def invasion_lines(report: Report) -> Iterator[str]:
    if report["period"]:
        yield f"Growth rates are Floquet exponents, over a period of {report['period']:g}."
    if report["R0"] is not None:
        yield f"R0 = {_with_error(report['R0'], report.get('grid_error', {}).get('R0'))}"
    for entry in {each["group"][0]: each for each in report["species"].values()}.values():
        yield from _group_lines(entry)
    for point in report["critical"]:
        value = _with_error(point["value"], point.get("grid_error"))
        yield f"{point['of']} invades {point['grows']} {report['vary'][0]} = {value}"
    if report["vary"] and not report["critical"]:
        yield f"No growth rate changes its sign over this range of {report['vary'][0]}."


def _is_negative(state: Report, name: str) -> bool:
    low, high = state["range"][name]
    return bool(
        low < -1e-6 * max(high, 1e-3 * max(top for _, top in state["range"].values()), 1e-9)
    )


def _state_lines(report: Report) -> Iterator[str]:
    where = f" at {report['vary'][0]} = {report['value']:g}" if report["vary"] else ""
    is_proved, count = report["all_modes_checked"], report["unstable_modes"]
    if count:
        how_many = count if is_proved else f"at least {count}"
        yield f"The steady state{where} is unstable, with {how_many} growing mode(s)."
    elif is_proved:
        yield f"The steady state{where} is stable."
    else:
        yield f"In the steady state{where}, no growing mode was found."
    for species, (low, high) in report["range"].items():
        yield f"  {species}: mean {report['mean'][species]:.7g}, from {low:.7g} to {high:.7g}"
    roots = (
        f"{re:.7g}" + (f" ± {im:.7g}i" if im else "") for re, im in report["eigenvalues"] if im >= 0
    )
    yield f"  leading eigenvalues: {', '.join(list(roots)[:8]) or 'none'}"
    if report["neutral_modes"]:
        yield f"  neutral modes, as of conserved totals or translation: {report['neutral_modes']}"


def _point_line(point: Report, name: str) -> str:
    line = f"  {point['kind']:<8}{name} = {_with_error(point['value'], point['grid_error'])}"
    if "frequency" in point:
        line += f", frequency {point['frequency']:.6g}"
    if point["multiplicity"] > 1:
        line += f", {point['multiplicity']} modes at once"
    return f"{line} (snapshot {point['snapshot']})"


def steady_lines(report: Report) -> Iterator[str]:
    yield from _state_lines(report)
    for number, branch in enumerate(report["branches"]):
        name, states, onset = report["vary"][0], branch["states"], ""
        if branch["from"] is not None:
            onset = ", subcritical" if branch["subcritical"] else ", supercritical"
        first, last, end = states[0]["value"], states[-1]["value"], branch["end"] or "unfinished"
        yield f"Branch {number}, from {name} = {first:.7g}{onset}, to {last:.7g}: {end}"
        if lows := [n for n in report["range"] if any(_is_negative(s, n) for s in states)]:
            yield f"  in some of its states, {', '.join(lows)} is negative"
        yield from (_point_line(each, name) for each in report["points"] if each["on"] == number)
