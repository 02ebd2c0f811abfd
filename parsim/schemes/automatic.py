"""This module lists the schemes that a case may use under time.scheme = "auto".

`stepping/control/chooser.py` chooses among them as the run goes on.
"""

from typing import NamedTuple

AUTO = "auto"


class Traits(NamedTuple):
    """What the choice of a scheme depends on."""

    diffuses: bool
    is_advected: bool
    is_spectral: bool
    chooses_solver: bool
    # A stabilised scheme is stable only near the negative real axis, so it cannot take these.
    has_complex_diffusion: bool
    # In 1D a banded solve does as well, so transforms count only in 2D and 3D.
    has_fast_transforms: bool


def candidates(traits: Traits) -> dict[str, str]:
    """Returns the names of the schemes, each with its reason. A run starts with the first."""
    if traits.is_spectral and traits.diffuses:
        return {"etd-krogstad": "the Laplacian is spectral"}
    if traits.diffuses and traits.chooses_solver:
        return {"imex3": "the case chooses a solver"}
    if traits.is_advected:
        found = {"ssp4": "there is transport, which it keeps positive"}
        if traits.diffuses and not traits.has_complex_diffusion:
            found["rock4"] = "diffusion is stiffer than transport"
    elif traits.has_complex_diffusion:
        found = {"ssp4": "cross-diffusion has complex eigenvalues"}
    else:
        found = {"rock4": "it is explicit, and takes stiff diffusion in few stages"}
    if traits.has_fast_transforms:
        found["imex3"] = "transforms solve very stiff diffusion sooner"
    found["rosenbrock"] = "the reactions or the diffusion are so stiff that long steps pay"
    return found
