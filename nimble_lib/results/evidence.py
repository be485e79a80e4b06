"""What a joint fit takes besides stars: rotation curves, and enclosed masses from other work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nimble_lib.core.baryons import Baryons
from nimble_lib.core.enclosed_masses import EnclosedMasses
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import WORST_ERROR, RotationCurve
from nimble_lib.core.units import Array
from nimble_lib.tables.masses import MASS_ROLES, read_masses
from nimble_lib.tables.rotation_curve import CURVE_ROLES, read_rotation_curves

EVIDENCE_ROLES = CURVE_ROLES.keys() | MASS_ROLES.keys()
A_LINE = "eilers2019 is their straight line; their table is 3.5 to 5.5% lower near 20 kpc."


@dataclass(frozen=True)
class Measured:
    """One rotation curve or one table of masses, as N measurements of the spherical ln v_c."""

    name: str
    kind: str  # "curve" or "masses"
    radius: Array  # (N,), kpc
    value: Array  # (N,)
    error: Array  # (N,): each row's own
    shared: Array  # (M, N): the errors that the rows share
    from_baryons: Array  # (N,): the change for 1σ in the discs' mass
    per_kms: Array  # (N,): the change for 1 km/s in the Sun's V
    reach: tuple[tuple[float, float], ...]  # the ranges of radius that it constrains
    sun_speed: float | None = None  # the Sun's V that it assumed, if it says
    # For the record, of a curve: the "scatter" that its rows' errors lacked, and any "assumed_systematic".
    notes: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of_curve(cls, curve: RotationCurve, baryons: Baryons, findings: Sequence[Finding]) -> "Measured":
        value, error, shared, per_kms = curve.in_logarithms(baryons)
        reach = (curve.constrained,) if curve.constrained else ()
        rows = (curve.radius, value, error, shared[:-1], shared[-1], per_kms)
        notes = {"scatter": float(curve.scatter)}
        notes |= {each.code: each.numbers["share"] for each in findings if each.code == "assumed_systematic"}
        return cls(curve.name, "curve", *rows, reach, curve.sun_speed, notes)

    @classmethod
    def of_masses(cls, masses: EnclosedMasses) -> "Measured":
        value, error = masses.in_logarithms()
        zeros = np.zeros_like(value)
        reach = tuple((float(radius), float(radius)) for radius in masses.radius[error <= WORST_ERROR])
        return cls(masses.name, "masses", masses.radius, value, error, zeros[None][:0], zeros, zeros, reach)

    @property
    def description(self) -> str:
        if self.kind == "curve":
            return "a rotation curve"
        return "one enclosed mass" if len(self.radius) == 1 else f"{len(self.radius)} enclosed masses"

    def record(self) -> dict[str, Any]:
        """What fit.h5 keeps of it, for the methods and the figure. Masses are kept at their own radii."""
        extent = [float(self.radius.min()), float(self.radius.max())]
        record = {"kind": self.kind, "rows": len(self.radius), "reach": extent, **self.notes}
        if self.kind == "masses":
            record["radius"] = self.radius.tolist()
            record["vcirc"] = np.exp(self.value).tolist()
            record["statistical"] = self.error.tolist()
            record["systematic"] = [0.0] * len(self.radius)
        return record

    def distance_from(self, radius: Array) -> Array:
        """How many e-folds each radius lies from the nearest that this constrains. It may be infinite."""
        gaps = [beyond(radius, limits) for limits in self.reach]
        return np.min([np.full(len(radius), np.inf), *gaps], axis=0)


@dataclass(frozen=True)
class Evidence:
    """All the curves and masses of a joint fit, and what was found in reading them."""

    inputs: tuple[Measured, ...] = ()
    report: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # those that the user named


def beyond(radius: Array, limits: tuple[float, float]) -> Array:
    """How many e-folds each radius lies outside a range."""
    return np.abs(np.log(radius / np.clip(radius, *limits)))


def open_evidence(
    rotation_curve: Any, masses: Any, columns: Mapping[str, str] | None, baryons: Baryons
) -> Evidence:
    """Read the values of `--rotation-curve` and `--masses`. `columns` holds the roles of those alone."""
    curve_columns, mass_columns = _share_columns(columns or {}, rotation_curve, masses)
    inputs: list[Measured] = []
    report: list[str] = []
    findings: list[Finding] = []
    for curve, lines, found in read_rotation_curves(rotation_curve, curve_columns):
        _require_lighter_discs(curve, baryons)
        measured = Measured.of_curve(curve, baryons, found)
        report += lines
        if not measured.reach and np.sum(measured.error**-2) < WORST_ERROR**-2:
            message = f"All the rows of {curve.name} together give v_c to worse than {WORST_ERROR:.0%}."
            findings.append(Finding("vague_curve", f"{message} It is left out.", "Check its errors."))
            continue
        inputs.append(measured)
        findings += found
        if curve.name == "eilers2019":
            report.append(A_LINE)
    if masses is not None:
        table, lines, found = read_masses(masses, mass_columns)
        inputs.append(Measured.of_masses(table))
        report += lines
        findings += found
    named = {role: str(text) for role, text in (columns or {}).items()}
    return Evidence(tuple(inputs), tuple(report), tuple(findings), named)


def _share_columns(
    columns: Mapping[str, str], rotation_curve: Any, masses: Any
) -> tuple[dict[str, str], dict[str, str]]:
    """The --column options of the curves, and those of the masses. `r` is a curve's if one is a table."""
    curves = rotation_curve if isinstance(rotation_curve, list | tuple) else [rotation_curve]
    tabulated = any(not (one is None or (isinstance(one, str) and one == "eilers2019")) for one in curves)
    of_curves = {}
    of_masses = {}
    for role, text in columns.items():
        if masses is not None and role in MASS_ROLES and not (role in CURVE_ROLES and tabulated):
            of_masses[role] = text
        elif role in MASS_ROLES and role not in CURVE_ROLES:
            raise InputError(
                f"--column {role}=... names a column of a table of masses, and there is none. "
                "Give --masses FILE, or leave it out."
            )
        elif any(one is not None for one in curves):
            of_curves[role] = text
        else:
            raise InputError(
                f"--column {role}=... names a column of a rotation curve, and there is none. "
                "Give --rotation-curve FILE, or leave it out."
            )
    return of_curves, of_masses


def _require_lighter_discs(curve: RotationCurve, baryons: Baryons) -> None:
    usual = np.median(curve.speed)
    if np.max(baryons.plane_excess(curve.radius)) > usual**2 / 2:
        raise InputError(
            f"The discs of {baryons.name} are too heavy for {curve.name}, whose circular velocity is about "
            f"{usual:.0f} km/s. Give this galaxy's own with --baryons, or check the curve's units."
        )
