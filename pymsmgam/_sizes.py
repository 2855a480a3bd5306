"""The largest requests that are accepted. They are checked before any memory is asked for."""

from pymsmgam.errors import ModelError

MOST_DRAWS = 1_000_000
MOST_FORECAST_DRAWS = 20_000  # each is a pass over all the subjects' rows
MOST_REPLICATES = 100_000
MOST_STARTS = MOST_PERIODS = 10_000
MOST_POINTS = 1_000_000  # of one curve or surface
MOST_SIMULATED_ROWS = 100_000_000
MOST_NUMBERS = 500_000_000  # in one array: 4 GB


def require_at_most(name: str, count: int, most: int) -> None:
    if count > most:
        raise ModelError(f"{name} is {count:,}, and the limit is {most:,}. Ask for fewer.")


def require_room(count: int, what: str, remedy: str) -> None:
    if count > MOST_NUMBERS:
        raise ModelError(
            f"The {what} make {count:,} numbers, and the limit is {MOST_NUMBERS:,}. {remedy}"
        )
