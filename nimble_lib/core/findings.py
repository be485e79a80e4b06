"""What a reader or a check has to tell the user, as a record. Code reads its code, and never its English."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

Severity = Literal["mistake", "cause", "warning", "symptom"]
# A mistake in the table makes the mass wrong. A cause is a fault that was identified, and that explains
# others. A warning stands alone. A symptom is a misfit that a mistake or a cause could be behind.
SEVERITIES: tuple[Severity, ...] = ("mistake", "cause", "warning", "symptom")
RULE_OUT = "What the first warning says can cause this, so rule that out first."


@dataclass(frozen=True)
class Finding:
    """One thing that was found.

    Parameters
    ----------
    code : str
        Its kind, such as "quality_flag". docs/warnings.md lists the codes.
    message, remedy : str
        What was found, and what to do about it, in whole sentences.
    severity : {"mistake", "cause", "warning", "symptom"}
    numbers : dict
        The values that raised it, by name.
    """

    code: str
    message: str
    remedy: str = ""
    severity: Severity = "warning"
    numbers: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".rstrip()


def ranked(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Those that explain others come first, and symptoms then point to them.

    A symptom's own remedy, such as fitting one more parameter, would absorb the evidence of the fault.
    """
    ordered = sorted(findings, key=lambda finding: SEVERITIES.index(finding.severity))
    explained = any(finding.severity in ("mistake", "cause") for finding in ordered)
    return tuple(
        replace(each, remedy=RULE_OUT) if explained and each.severity == "symptom" else each
        for each in ordered
    )
