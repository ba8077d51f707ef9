"""Where the last slot's solve ended. Starting there saves most of the next one."""

from dataclasses import dataclass

import highspy

from upmrd.optimise.highs import new_basis


@dataclass(frozen=True, eq=False)
class WarmStart:
    """It settles ties between equally good decisions, so the daemon stores it with each.

    `shape` describes the programme that the basis fits.
    """

    shape: str
    basis: highspy.HighsBasis

    def to_text(self) -> str:
        statuses = self.basis.col_status, self.basis.row_status
        return "\n".join([self.shape, *("".join(str(int(one)) for one in part) for part in statuses)])

    @classmethod
    def from_text(cls, text: str) -> "WarmStart":
        shape, *statuses = text.split("\n")
        columns, rows = ([highspy.HighsBasisStatus(int(one)) for one in part] for part in statuses)
        return cls(shape, new_basis(columns, rows))
