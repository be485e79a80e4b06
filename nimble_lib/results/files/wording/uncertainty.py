"""The last paragraph of the methods: the errors, what the mass rests on, and what is derived from it."""

from collections.abc import Iterator

from nimble_lib.core.baryons import Baryons
from nimble_lib.results.files.escaping import escape, typewriter
from nimble_lib.results.files.wording.phrases import for_each, listed, per_cent, solar_masses, span
from nimble_lib.results.fit_file import FitRecord
from nimble_lib.results.fitted_tables import FittedTable, fitted_tables
from nimble_lib.results.halo_forms import CONCENTRATION_PRIOR, EINASTO_INDEX
from nimble_lib.results.summary import SUPPORTS
from nimble_lib.results.virial import ESCAPE_RADIUS

HALOS = {
    "nfw": r"an NFW halo \citep{Navarro1997}",
    "contracted": r"an NFW halo \citep{Navarro1997} that the baryons have contracted \citep{Cautun2020}",
    "einasto": rf"an Einasto halo \citep{{Einasto1965}} with $\alpha={EINASTO_INDEX:g}$",
}


def describe_uncertainty(result: FitRecord) -> Iterator[str]:
    tables = fitted_tables(result)
    yield from for_each(tables, _support, _sampling)
    yield f"The data constrain the mass {span(*result.profile.constrained)}."
    yield from _errors(result)
    yield from _halo(result)
    yield from _variations(result)


def _support(table: FittedTable) -> Iterator[str]:
    ranges = table.diagnostics.get("density", {}).get("rests_on", ())
    if any(each["on"] == "density" for each in ranges):
        measured = [each for each in ranges if each["on"] in SUPPORTS]
        phrases = [f"on {SUPPORTS[each['on']]} {span(each['inner'], each['outer'])}" for each in measured]
        yield f"The mass rests mainly {listed(phrases)}."


def _sampling(table: FittedTable) -> Iterator[str]:
    if "effective_samples" in table.diagnostics:
        yield r"We sampled the posterior with emcee \citep{ForemanMackey2013}."


def _errors(result: FitRecord) -> Iterator[str]:
    profile = result.profile
    joint = "inputs" in result.diagnostics
    if "effective_samples" not in result.diagnostics:
        yield f"We approximated the {'joint ' if joint else ''}posterior as a Gaussian."
    seed = f" (random seed {result.settings['seed']})" if "seed" in result.settings else ""
    yield f"We quote the medians and 68~per cent credible intervals of posterior draws{seed}."
    jackknifed = [part.profile for part in result.parts.values()] or [profile]
    if any(each.patch_scatter is not None and each.formal_error is not None for each in jackknifed):
        yield "The intervals are widened where a spatial jackknife over the sky exceeds the formal error."
    if profile.systematic is not None:
        yield "We quote separately a systematic error, which was calibrated on simulated galaxies."
    excess = result.diagnostics.get("excess_error")
    if excess:
        added = [
            f"{per_cent(each['added_error'])} for {typewriter(each['name'])}"
            for each in result.diagnostics["inputs"]
            if each.get("added_error", 0) >= 0.005
        ]
        amounts = listed(added) if added else per_cent(excess["fraction"])
        yield (
            f"The inputs disagree by more than their errors, most of all near {excess['radius']:.3g}~kpc. To "
            f"reconcile them we added an error in the mass, which reaches {amounts}."
        )


def _halo(result: FitRecord) -> Iterator[str]:
    halo = result.halo
    if halo is None:
        return
    baryons = result.host.baryons
    form = "nfw" if halo.form == "contracted" and not baryons else halo.form
    model = f"{HALOS[form]}, {_baryons(baryons)},"
    radii = span(*halo.radii)
    if halo.failure:
        yield f"We do not quote $M_{{200}}$, because {model} does not describe the profile {radii}."
        return
    at_the_sun = ["the local dark-matter density", "the escape speed"] if halo.solar_radius else []
    quantities = listed(["$M_{200}$", "the concentration", *at_the_sun])
    yield f"We found {quantities} by fitting {model} to each draw {radii}."
    if baryons:
        yield f"We took the baryons' mass to be uncertain by {per_cent(baryons.error)}."
    median, width = CONCENTRATION_PRIOR
    yield f"The prior on the concentration is log-normal, with median {median:g} and width {width:g}."
    if halo.has_systematic:
        forms = "NFW, contracted and Einasto halos" if baryons else "NFW and Einasto halos"
        yield f"The systematic errors of these quantities include the spread between {forms}."
    if at_the_sun:
        yield rf"The escape speed is that needed to reach ${ESCAPE_RADIUS:g}R_{{200}}$ \citep{{Deason2019}}."
    if halo.own_m200 is not None:
        mass, error = halo.own_m200
        yield (
            "The profile itself reaches $R_{200}$, and with no model of the halo gives $M_{200}$ as "
            f"{solar_masses(mass, error, error)}, with the systematic error included."
        )


def _baryons(baryons: Baryons) -> str:
    if not baryons:
        return "with no baryons"
    if baryons.citation:
        return rf"with baryons after \citet{{{baryons.citation}}}"
    return f"with the {solar_masses(baryons.total_mass)} of baryons in {typewriter(baryons.name)}"


def _variations(result: FitRecord) -> Iterator[str]:
    fitted = [outcome for outcome in result.variations if outcome.shifts]
    if not fitted:
        return
    named = [f"``{escape(outcome.name)}{{}}''" for outcome in fitted if outcome.named]
    variations = "one variation" if len(fitted) == 1 else f"{len(fitted)} variations"
    yield (
        f"We refitted under {variations}, and judged each shift of the mass by the difference of the two "
        r"fits' variances \citep{Hausman1978}."
    )
    yield (
        f"Chance explains every shift but those of {listed(named)}."
        if named
        else "Chance explains every shift."
    )
