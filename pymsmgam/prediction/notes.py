"""Warnings gathered over the many batches of one prediction."""

from dataclasses import dataclass, field

from pymsmgam.errors import warn


@dataclass
class Notes:
    """Warnings met during one prediction, each to be given once."""

    found: dict[str, tuple[str, type[UserWarning]]] = field(default_factory=dict)

    def add(self, topic: str, message: str, category: type[UserWarning]) -> None:
        self.found.setdefault(topic, (message, category))

    def give(self) -> None:
        for message, category in self.found.values():
            warn(message, category)
