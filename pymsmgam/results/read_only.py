"""Refusing an assignment to a copy that is thrown away at once, as in ``fit.params["x"] = 0``.

A fit hands out copies, which a caller may keep and change. So the object itself cannot tell the
mistake from the good use, and the calling statement is looked at instead.
"""

import dis
import sys
from functools import lru_cache
from types import CodeType


def refuse_assignment(name: str) -> None:
    """For a property to call. It raises if the statement that reads it assigns to an item of it."""
    caller = sys._getframe(2)
    if caller.f_lasti in _assigned_to(caller.f_code, name):
        raise AttributeError(
            f"A Fit is immutable, so assigning to its {name} would change nothing. To change a "
            f"copy, keep one first: mine = fit.{name}."
        )


@lru_cache(maxsize=256)
def _assigned_to(code: CodeType, name: str) -> frozenset[int]:
    """The reads of an attribute that start where the target of an assignment to an item starts."""
    steps = [
        x for x in dis.get_instructions(code) if x.positions and x.positions.col_offset is not None
    ]

    def place(step: dis.Instruction) -> tuple[int | None, int | None]:
        assert step.positions is not None
        return step.positions.lineno, step.positions.col_offset

    targets = {place(x) for x in steps if x.opname in ("STORE_SUBSCR", "STORE_SLICE")}
    reads = (x for x in steps if x.opname == "LOAD_ATTR" and x.argval == name)
    return frozenset(x.offset for x in reads if place(x) in targets)
