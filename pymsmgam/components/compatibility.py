"""The components that cannot work alone. The manual lists the same."""

from collections.abc import Iterable

from pymsmgam.design.specification import Component
from pymsmgam.errors import ModelError

NEEDS = {
    "initial": (
        ("misclassification", "outcomes"),
        "Without them, the likelihood is conditional on each subject's first row.",
    ),
    "entry": (
        ("subjects", "misclassification", "outcomes"),
        "Without them, the likelihood allows for late entry already.",
    ),
}
"""By the name of a component, those of which it needs one, and the reason."""


def require_compatible(components: Iterable[Component]) -> None:
    names = {component.name for component in components}
    for name, (others, reason) in NEEDS.items():
        if name in names and not names & set(others):
            raise ModelError(f"{name}= applies only with {' or '.join(others)}. {reason}")
