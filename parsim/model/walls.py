"""The boundary conditions of a species, at the walls of the box and at the coast of a habitat.

Operators and solvers know a wall only as an affine rule for the ghost cells behind it:

    zero flux (Neumann)        ghost = inner
    a value L (Dirichlet)      ghost = 2·L - inner

A wall that sets a flux has the first rule, and one whose value varies has the second with L = 0.
What such a wall lets in beyond its rule is a source in the cells beside it: see `wall_sources.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from sympy import Expr, Float, S

from parsim.model.source import Key

# The transforms along an axis. "hartley" is for a periodic one. "even-odd" is even about the low
# wall and odd about the high one, and "odd-even" is the other way round.
Basis = Literal["cosine", "sine", "hartley", "even-odd", "odd-even"]


class Ghost(NamedTuple):
    """The rule ghost = a·inner + b, where inner is the ghost's mirror image in the wall."""

    a: float
    b: float = 0.0

    @property
    def fixed_point(self) -> float:
        """The uniform value that obeys the rule; 0 for a mirror, where any does."""
        return 0.0 if self.a == 1 else self.b / (1 - self.a)


MIRROR, ODD = Ghost(1.0), Ghost(-1.0)
# One field's rules, by [axis][low or high side]. A periodic axis has none.
GhostRules = tuple[tuple[Ghost, ...], ...]


@dataclass(frozen=True)
class Wall:
    """The ghost rules of one species at one side of the box, or at the coast.

    Three properties sound alike:

    - `is_shut`: in the model, nothing crosses it.
    - `reflects`: in the model, neither a current nor a jump crosses it, but a given flux may.
    - `closed`: the transport operator passes no current through it. If the model has one there, as
      under a value that changes, `wall_sources.py` adds it.
    """

    kind: Literal["zero-flux", "value", "flux", "outflow"] = "zero-flux"
    diffusion: Ghost = MIRROR  # for the density in ∇·(D∇u)
    transport: Ghost = MIRROR  # for the density in ∇·(u v)
    closed: bool = True  # the transport operator lets no current pass

    @classmethod
    def value(cls, level: float) -> "Wall":
        """Makes a wall where u = level. A current leaves freely, and enters at that density."""
        return cls("value", Ghost(-1.0, 2 * level), Ghost(0.0, level), closed=False)

    @property
    def level(self) -> float | None:
        """The value that the rule holds, if it holds one."""
        return self.diffusion.fixed_point if self.diffusion.a == -1 else None

    @property
    def on_wall(self) -> Ghost:
        """The rule for the density that a diffusivity sees: the wall's value, if it has one."""
        return MIRROR if self.level is None else Ghost(0.0, self.level)

    @property
    def is_shut(self) -> bool:
        return self.kind == "zero-flux"

    @property
    def reflects(self) -> bool:
        """True if what disperses past it comes back."""
        return self.kind in ("zero-flux", "flux")


Side = tuple[int, int] | None  # the axis, and 1 for its high end; None is the coast


class WallCondition(NamedTuple):
    """A wall as the case file gives it at `key`.

    `formula` is the flux, or the value if that varies. It is 0 if the wall's rule says it all.
    """

    wall: Wall
    formula: Expr
    key: Key

    @property
    def level(self) -> Expr | None:
        """The value that the ghost rule holds, as an expression. None if it holds none."""
        if self.wall.level is None:
            return None
        return Float(self.wall.level) if self.wall.level else S.Zero

    @property
    def value(self) -> Expr:
        """The whole value or flux that the wall sets, whether it is constant or not."""
        return self.formula + (self.level or S.Zero)


@dataclass(frozen=True)
class Walls:
    """One species' walls: `sides` by [axis][low or high side], and the edge of the habitat."""

    sides: tuple[tuple[Wall, ...], ...]
    coast: Wall = Wall()

    def __iter__(self) -> Iterator[Wall]:
        return (wall for pair in self.sides for wall in pair)

    def rules(self, rule_of: Callable[[Wall], Ghost]) -> GhostRules:
        return tuple(tuple(map(rule_of, pair)) for pair in self.sides)

    @property
    def mirrors(self) -> GhostRules:
        return self.rules(lambda wall: MIRROR)

    @property
    def for_diffusion(self) -> GhostRules:
        return self.rules(lambda wall: wall.diffusion)

    @property
    def for_differences(self) -> GhostRules:
        """The rules for the difference of two densities, in which the constants b cancel."""
        return self.rules(lambda wall: Ghost(wall.diffusion.a))

    @property
    def lose_nothing(self) -> bool:
        return all(wall.is_shut for wall in (*self, self.coast))

    @property
    def level(self) -> float:
        """The density that solvers measure from. If `homogeneous`, diffusion leaves it at rest."""
        rules = (wall.diffusion for wall in (*self, self.coast))
        return next((rule.fixed_point for rule in rules if rule.a != 1), 0.0)

    @property
    def homogeneous(self) -> bool:
        """True if all walls that hold a value hold the same one."""
        rules = (wall.diffusion for wall in (*self, self.coast))
        return all(rule.a * self.level + rule.b == self.level for rule in rules)

    def basis(self, axis: int) -> Basis | None:
        """Returns the transform that diagonalises diffusion along an axis, if there is one."""
        bases: dict[tuple[float, ...], Basis] = {(): "hartley", (1, 1): "cosine", (-1, -1): "sine"}
        return bases.get(tuple(wall.diffusion.a for wall in self.sides[axis]))
