"""The components that cannot work together, or alone. The manual lists the same."""

from collections.abc import Iterable

from pymsmgam.design.component import Component
from pymsmgam.errors import ModelError

REFUSED: dict[tuple[str, str], str] = {}
"""By the names of two components, the reason."""
NEEDS = {
    "initial": (
        ("misclassification", "outcomes"),
        "Without them, the likelihood is conditional on each subject's first row.",
    )
}
"""By the name of a component, those of which it needs one, and the reason."""


def require_compatible(components: Iterable[Component]) -> None:
    names = {component.name for component in components}
    for (one, other), reason in REFUSED.items():
        if {one, other} <= names:
            raise ModelError(f"{one}= cannot be used with {other}=. {reason}")
    for name, (others, reason) in NEEDS.items():
        if name in names and not names & set(others):
            raise ModelError(f"{name}= applies only with {' or '.join(others)}. {reason}")
