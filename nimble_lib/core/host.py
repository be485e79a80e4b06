"""What is assumed about the galaxy whose mass is measured: its baryons, its dark halo, and the LMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nimble_lib.core.baryons import CAUTUN_2020, NO_BARYONS, Baryons
from nimble_lib.core.errors import InputError

HALO_FORMS = ("nfw", "contracted", "einasto")
LMC_MASSES = (1e9, 1e12)  # Msun: a value outside this range is in some other unit


@dataclass(frozen=True)
class Host:
    """The host galaxy. By default it is the Milky Way, with no correction for the LMC.

    Attributes
    ----------
    baryons : Baryons
    halo : {"nfw", "contracted", "einasto"}
        The form from which M200 and the quantities like it are taken.
    lmc : "auto", "none" or float
        A number is the LMC's mass in Msun.
    baryons_chosen : bool
        Whether the user named the baryons. If not, the Milky Way's are only assumed.
    """

    baryons: Baryons = CAUTUN_2020
    halo: str = "nfw"
    lmc: str | float = "none"
    baryons_chosen: bool = False

    @classmethod
    def of(cls, baryons: Any = None, halo: str | None = None, lmc: Any = "none") -> "Host":
        """The host that the options `baryons`, `halo` and `lmc` describe. None stands for the default."""
        form = "nfw" if halo is None else str(halo).lower()
        if form not in HALO_FORMS:
            raise InputError(f"There is no halo of the form {halo!r}. Choose nfw, contracted or einasto.")
        if baryons is None:
            return cls(halo=form, lmc=_checked_lmc(lmc))
        from nimble_lib.core.baryon_file import choose_baryons

        return cls(choose_baryons(baryons), form, _checked_lmc(lmc), baryons_chosen=True)

    def flattening_baryons(self, on_sky: bool) -> Baryons:
        """The baryons whose discs flatten the potential in which the tracers move.

        A simulation's disc can lie in any plane. So particles feel discs only if the user chose them.
        """
        return self.baryons if on_sky or self.baryons_chosen else NO_BARYONS

    def record(self) -> dict[str, Any]:
        """All that is assumed, for JSON."""
        return {
            "baryons": self.baryons.record(),
            "halo": self.halo,
            "lmc": self.lmc,
            "baryons_chosen": self.baryons_chosen,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any] | None) -> "Host":
        """The inverse of `record`. A result that has no record assumed the default host."""
        if not record:
            return cls()
        baryons = Baryons.from_record(record["baryons"])
        return cls(baryons, record["halo"], record["lmc"], record["baryons_chosen"])


def _checked_lmc(lmc: Any) -> str | float:
    if lmc is None:
        return "none"
    if isinstance(lmc, str) and lmc.lower() in ("auto", "none"):
        return lmc.lower()
    refusal = f"--lmc takes auto, none, or the LMC's mass in Msun, such as 1.5e11. It was given {lmc}."
    try:
        mass = float(lmc.to_value("solMass") if hasattr(lmc, "to_value") else lmc)
    except (TypeError, ValueError) as error:
        raise InputError(refusal) from error
    if isinstance(lmc, bool):
        raise InputError(refusal)
    if mass == 0:
        return "none"
    if not LMC_MASSES[0] <= mass <= LMC_MASSES[1]:
        raise InputError(f"{refusal} A mass must lie between {LMC_MASSES[0]:.0e} and {LMC_MASSES[1]:.0e}.")
    return mass
