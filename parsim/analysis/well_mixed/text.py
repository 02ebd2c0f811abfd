"""Writes the report of the well-mixed analysis as text for people to read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

_Section = dict[str, Any]


def _state(state: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in state.items())


def _numbers(values: Iterable[float | None], width: int = 0) -> str:
    return ("  " if width else ", ").join(
        f"{float('nan') if v is None else v:{width}.8g}" for v in values
    )


def _equilibrium(number: int, entry: _Section) -> Iterator[str]:
    """Yields the lines about one equilibrium: its type, its Jacobian and its waves."""
    yield f"\nE{number}: {_state(entry['state'])}"
    if not entry["isolated"]:
        yield "  one of a continuous family of equilibria"
    if entry["singular"]:
        if entry["stable"] is None:
            yield "  singular point, with no Jacobian; its stability cannot be told"
            return
        verdict = "die away" if entry["stable"] else "do not all die away"
        yield f"  singular point, with no Jacobian; followed in time, small disturbances {verdict}"
        return
    yield f"  {entry['type']}"
    key = "multipliers" if "multipliers" in entry else "eigenvalues"
    roots = (f"{re:.6g}" + (f" ± {im:.6g}i" if im else "") for re, im in entry[key] if im >= 0)
    yield f"  {key}: {', '.join(roots)}"
    for i, row in enumerate(entry["jacobian"]):
        yield f"  {'' if i else 'Jacobian:':<10}{_numbers(row, 14)}"
    if entry["routh_hurwitz"]:
        yield f"  Routh-Hurwitz coefficients: {_numbers(entry['routh_hurwitz']['coefficients'])}"
    turing = entry["turing"]
    if turing["unstable"]:
        low, high = turing["band"]
        yield f"  Turing-unstable, {turing['kind']}: waves grow for k from {low:.5g} " + (
            f"to {high:.5g}" if high else "up"
        )
    elif entry["stable"]:
        yield "  no pattern: waves of every length decay"
    if turing["unstable"] and turing["wavelength"]:
        yield (
            f"  fastest: k = {turing['k']:.5g}, wavelength "
            f"{turing['wavelength']:.5g}, growth rate {turing['growth']:.5g}"
        )
        yield (
            f"  to resolve it: spacing {turing['spacing']:.2g} or less, domain "
            f"about {turing['domain_length']:.3g} long"
        )


def _thresholds(scan: _Section) -> Iterator[str]:
    yield f"\nThresholds along {scan['parameter']}:" + (
        "" if scan["points"] else " none in this range"
    )
    for point in scan["points"]:
        details = "".join(
            f", {key} = {point[key]:.6g}" for key in ("k", "frequency") if point.get(key)
        )
        yield (
            f"  {point['kind']:<14}{scan['parameter']} = "
            f"{point['value']:.8g}{details}, at {_state(point['state'])}"
        )


def _patterns(report: _Section) -> Iterator[str]:
    predicted = report["predicted_wavelength"]
    yield "\nThe run's last snapshot" + (
        f" (predicted wavelength {predicted:.4g}):" if predicted else ":"
    )
    for name, entry in report["patterns"].items():
        parts = [entry["kind"]]
        parts += [f"wavelength {entry['wavelength']:.4g}"] if entry["wavelength"] else []
        parts += (
            [f"{entry['stripe_share']:.0%} in elongated patches"] if "stripe_share" in entry else []
        )
        parts += [f"front speed {entry['front']['speed']:.4g}"] if entry["front"] else []
        yield f"  {name}: {', '.join(parts)}"


def _well_mixed(report: _Section) -> Iterator[str]:
    if report["generation"]:
        yield f"Generations are {report['generation']:g} apart. Jacobians give the change in one."
    if report["assumptions"]:
        yield f"For this analysis {'; '.join(report['assumptions'])}."
    for law in report["conserved"]:
        terms = (name if c == 1 else f"{c:.8g}*{name}" for name, c in law["weights"].items())
        total = " + ".join(terms).replace("+ -", "- ")
        yield f"{total} stays {law['total']:.8g}; what follows is for that total."
    if report["counters"]:
        yield f"Set aside, since nothing depends on them: {', '.join(report['counters'])}."
    how = (
        "The list is proven complete."
        if report["complete"]
        else "They were found by search, so there may be more."
    )
    yield f"Non-negative equilibria: {len(report['equilibria'])}. {how}"
    for number, entry in enumerate(report["equilibria"], 1):
        yield from _equilibrium(number, entry)
    if report["next_generation"]:
        yield f"\nR0 = {report['R0']:.6g}, at {_state(report['next_generation']['disease_free'])}"


def lines(report: _Section) -> Iterator[str]:
    """Yields the lines that `parsim analyse` prints."""
    yield report["title"]
    if "equilibria" in report:
        yield from _well_mixed(report)
    if "thresholds" in report:
        yield from _thresholds(report["thresholds"])
    if "map" in report:
        counts = Counter(region for row in report["map"]["regions"] for region in row)
        shares = ", ".join(
            f"{name} {count / counts.total():.0%}" for name, count in counts.most_common()
        )
        yield f"\nRegions over {' and '.join(report['map']['parameters'])}: {shares}"
    if "patterns" in report:
        yield from _patterns(report)
    for warning in report["warnings"]:
        yield f"\nwarning: {warning}"
