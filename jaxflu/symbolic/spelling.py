"""Names for what the lowerings have added to a problem, which no formula can spell."""

import re

from ..integrate.tables import claim
from ..model.parser import is_internal
from ..model.spec import Spec


def stage_numbers(spec: Spec) -> dict[str, tuple[str, int]]:
    """The compartment and the number of each stage, of which the first is a definition."""
    return {
        name: (compartment, number)
        for compartment, later in spec.stages.items()
        for number, name in enumerate([f"{compartment} (stage 1)", *later], 1)
    }


def spellings(spec: Spec) -> dict[str, str]:
    """A name such as `I_stage_2` for each internal one."""
    names = [*spec.initial, *spec.controls, *spec.parameters, *spec.formulas, *spec.events]
    taken = set(names)
    return {name: claim(as_name(name), taken) for name in names if is_internal(name)}


def as_name(text: str) -> str:
    return re.sub(r"\W+", "_", text).removesuffix("_" if text.endswith(")") else "")
