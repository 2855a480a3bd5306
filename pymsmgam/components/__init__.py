"""The optional parts of a model. Each has a file or folder, with all that is particular to it."""

from typing import Any

from pymsmgam.components.background.component import BackgroundRate
from pymsmgam.components.compatibility import require_compatible
from pymsmgam.components.entry.component import LateEntry
from pymsmgam.components.first_state import FirstState
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.components.outcomes.component import Outcomes
from pymsmgam.components.priors.component import Priors
from pymsmgam.components.stay.component import Stay
from pymsmgam.components.subjects.component import SubjectEffects
from pymsmgam.components.visits.component import VisitProcess
from pymsmgam.design.roles import HidesStates
from pymsmgam.design.specification import Component, Specification

_ARGUMENTS: tuple[Any, ...] = (Stay, VisitProcess, BackgroundRate, Misclassification, Outcomes)
_LAST: tuple[Any, ...] = (LateEntry, Priors)
KINDS: dict[str, type[Component]] = {
    kind.name: kind for kind in (*_ARGUMENTS, FirstState, SubjectEffects, *_LAST)
}


def with_components(
    core: Specification, initial: object = None, **arguments: object
) -> Specification:
    """A model's transitions, with the components that the other arguments of `Model` ask for."""
    components = list(
        filter(None, (kind.of(core, arguments.get(kind.name)) for kind in _ARGUMENTS))
    )
    first, hidden = FirstState.of(initial), any(isinstance(x, HidesStates) for x in components)
    components += [first] * (hidden or initial is not None)
    components += filter(
        None, [SubjectEffects.of(arguments.get("subjects"), arguments.get("outcomes"))]
    )
    components += filter(None, (kind.of(arguments.get(kind.name)) for kind in _LAST))
    require_compatible(components)
    return core.including(components)
