"""The role of a component that has something to say about a fit."""

from pymsmgam.design.design import Design
from pymsmgam.likelihood.protocol import ModelEstimate, ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.record.contents import Record


class Reports:
    """A fit calls these in order. By default they do nothing."""

    def check_data(self, design: Design, timeline: Timeline) -> None:
        """Refuse, or warn of, training data that do not suit it."""

    def completed(self, record: Record, timeline: Timeline) -> Record:
        """With the arrays that it keeps in ``learnt``, and any change to ``unidentified``."""
        return record

    def merged(self, records: list[Record]) -> Record:
        """From those that were `completed` on each shard of the data, the largest first."""
        return records[0]

    def refitted(self, record: Record, fitted: ModelEstimate) -> Record:
        """With what it learns by fitting again under some constraint."""
        return record

    def caution(self, record: Record, timeline: Timeline, likelihood: ModelLikelihood) -> None:
        """Warn of what the finished fit shows."""

    def facts(self, record: Record) -> list[tuple[str, str]]:
        """Its lines of the summary."""
        return []
