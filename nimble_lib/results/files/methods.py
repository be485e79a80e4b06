"""A paper's paragraph of methods, made only from what a result records, and the work that it cites."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from nimble_lib.core.baryons import BARYON_ERROR
from nimble_lib.core.data import half_band
from nimble_lib.core.frames import Sun
from nimble_lib.estimators.priors import SLOPE_RADIUS
from nimble_lib.results.files.escaping import escape
from nimble_lib.results.files.latex import with_warnings
from nimble_lib.results.files.references import bibliography, published_masses
from nimble_lib.results.fit_file import FitRecord
from nimble_lib.results.virial import CONCENTRATION_PRIOR, ESCAPE_RADIUS

KMS, MASYR = r"km\,s$^{-1}$", r"mas\,yr$^{-1}$"
MODELS = {
    "df": r"fitted a spherical potential and a distribution function $f(E, L)$ to each star's velocity given "
    "its position, which needs no selection function",
    "direct": r"fitted the spherical Jeans equation, with splines for the circular velocity and the "
    r"anisotropy, in a variant of the method of \citet{Rehemtulla2022}",
    "paper": r"fitted B-splines to the tracers' density and velocity dispersions, and took the mass from the "
    r"spherical Jeans equation, following \citet{Rehemtulla2022}",
}
PARAMETERS = {  # the words for each calibration parameter, and its unit
    "distance_scale": ("a factor on the distances", ""),
    "distance_error_scale": ("a factor on the distance errors", ""),
    "pm_error_scale": ("a factor on the proper-motion errors", ""),
    **{f"sun_{axis}": (rf"${axis.upper()}_\odot$", KMS) for axis in "uvw"},
    **{f"reflex_{axis}": ("each component of the outer halo's reflex motion", KMS) for axis in "xyz"},
    "vlos_zero_point": ("the zero point of the velocities", KMS),
    **dict.fromkeys(("pmra_zero_point", "pmdec_zero_point"), ("the proper motions' zero points", MASYR)),
    "rotation": ("the halo's rotation", KMS),
    "disc_share": ("the share of thick-disc stars", ""),
    "wrong_distance_share": ("the share of stars at a wrong distance", ""),
    "outlier_share": ("the share of outliers", ""),
}
QUOTED = ("distance_scale", "rotation", "disc_share", "wrong_distance_share")
SWITCHES = {"streaming": "rotation", "reflex": "a bulk motion of the halo", "outliers": "outliers"}


def methods_paragraph(result: FitRecord) -> str:
    """LaTeX, with natbib's citations."""
    version = result.settings.get("versions", {}).get("nimble_lib")
    sentences = [
        rf"We used \texttt{{nimble\_lib}}{f' {escape(version)}' if version else ''}, an independent "
        r"implementation and extension of the method of \citet{Rehemtulla2022}."
    ]
    found = {} if "inputs" in result.diagnostics else result.diagnostics
    each = [[*_sample(name, settings, found)] for name, settings in result.inputs.items()]
    common = [sentence for sentence in each[0] if all(sentence in own for own in each)]
    sentences += [sentence for own in each for sentence in own if sentence not in common] + common
    sentences += [*_potential(result), *_calibration(result), *_uncertainty(result)]
    return textwrap.fill(" ".join(sentences), 110, break_long_words=False, break_on_hyphens=False)


def methods_files(result: FitRecord) -> dict[str, str]:
    """methods.tex, and the BibTeX of what it cites and of what the figures show."""
    paragraph = methods_paragraph(result)
    cited = {key for keys in re.findall(r"\\cite[pt]\{(.*?)\}", paragraph) for key in keys.split(",")}
    if result.halo is not None:
        cited |= {*(one["key"] for one in published_masses())}
    without_natbib = r"\providecommand{\citep}{\cite}\providecommand{\citet}{\cite}%"
    return {
        "methods.tex": with_warnings(result, [without_natbib, paragraph]),
        "references.bib": bibliography(cited),
    }


def _listed(items: list[str]) -> str:
    *first, last = dict.fromkeys(items)
    return f"{', '.join(first)} and {last}" if first else last


def _sample(name: str, settings: dict[str, Any], found: dict[str, Any]) -> Iterator[str]:
    cuts = [rf"\texttt{{{escape(cut)}}}" for cut in settings.get("where", ())]
    meeting = f" that meet {_listed(cuts)}" if cuts else ""
    yield rf"We took {settings['stars']:,} stars from \texttt{{{escape(name)}}}{meeting}."
    if removed := found.get("clumps", {}).get("removed"):
        yield f"That leaves out {removed:,} which a search for satellites and streams in phase space removed."
    elif "keep_clumps" in settings:
        kept = settings["keep_clumps"] or settings["method"] == "paper"
        yield "Substructure was not removed." if kept else "Any satellites and streams found were removed."
    if cut := found.get("velocity_cut"):
        yield f"The likelihood allows for the table's {cut['kind']} cut at {cut['speed']:.0f}~{KMS}."
    elif limit := settings.get("speed_limit"):
        yield f"The table was declared to be cut at a Galactocentric speed of {limit:g}~{KMS}."
    if model := MODELS.get(settings["method"]):
        yield f"We {model}."
    if settings["method"] != "df":
        if settings.get("density_marginalised"):
            yield "The slope of the tracers' density was marginalised."
        elif settings.get("density"):
            yield f"The tracers' density was given, with slopes uncertain by {settings['slope_error']:g}."
        elif settings.get("kind") == "survey" and settings.get("survey"):
            yield "The tracers' density was fitted through the survey's selection function."
        elif "kind" in settings:
            yield "The sample was taken to be complete, and its density was fitted."
        if added := [words for switch, words in SWITCHES.items() if settings.get(switch)]:
            yield f"The model allows for {_listed(added)}."


def _potential(result: FitRecord) -> Iterator[str]:
    found, (inner, outer) = result.diagnostics, result.profile.constrained
    first = next(iter(result.inputs.values()))
    if len(result.inputs) > 1:
        yield "The samples' likelihoods were multiplied, with one potential and one prior."
    if shared := sum(pair["found"]["stars"] for pair in found.get("shared_stars", ())):
        yield f"They share {shared:,} stars, which count once and tie their calibrations."
    if curve := result.settings.get("rotation_curve"):
        linear = r"the linear fit of \citet{Eilers2019} to the disc's rotation curve"
        yield f"We added {linear if curve == 'eilers2019' else f'the rotation curve in {escape(curve)}'}."
    if isinstance(knots := found.get("knots"), dict) and (knots := knots.get("speed")):
        yield (
            f"The logarithm of the circular velocity is a spline with {len(knots)} knots from "
            f"{knots[0]:.3g} to {knots[-1]:.3g}~kpc, under a smoothness prior."
        )
    if slope := first.get("priors", {}).get("slope") or first.get("slope_prior"):
        at = f" at {SLOPE_RADIUS:g}~kpc" * (result.halo is not None)
        yield rf"The prior on the circular velocity's logarithmic slope{at} is ${slope[0]:g}\pm{slope[1]:g}$."
    leading = result.inputs.get(result.settings.get("prior_from", ""), first)  # its priors are the fit's
    if leading.get("kind") == "sky" and (slopes := leading.get("density_prior")):
        values = _listed([rf"${mean:g}\pm{sigma:g}$ at {radius:g}~kpc" for radius, mean, sigma in slopes])
        yield f"The prior on the slope of the density that $f$ implies is {values}, where the stars reach."
    yield f"The data constrain the mass from {inner:.3g} to {outer:.3g}~kpc."
    sun = first.get("sun") or (first.get("survey") or {}).get("sun")
    if sun and first.get("kind") != "particles":
        usual = sun | {"velocity": tuple(sun["velocity"])} == asdict(Sun())
        velocity = ", ".join(f"{v:g}" for v in sun["velocity"])
        cited = r" \citep{Gravity2018,Bennett2019,Drimmel2018}" * usual
        yield (
            f"The Sun is {sun['distance']:g}~kpc from the centre and {1000 * sun['height']:g}~pc above the "
            f"plane, and its adopted velocity is $({velocity})$~{KMS}{cited}."
        )


def _calibration(result: FitRecord) -> Iterator[str]:
    tables, priors = result.estimate.calibration, next(iter(result.inputs.values())).get("priors", {})
    free = {name for table in tables for name, draws in table.items() if np.ptp(draws) > 0}

    def number(name: str, mean: float, sigma: float) -> str:
        digits, unit = int(np.clip(1 - np.floor(np.log10(sigma)), 0, 4)), PARAMETERS[name][1]
        return rf"${mean:.{digits}f}\pm{sigma:.{digits}f}$" + f"~{unit}" * bool(unit)

    brackets = {name: f" ({number(name, *priors[name])})" for name in free & priors.keys()}
    if fitted := [words + brackets.get(name, "") for name, (words, _) in PARAMETERS.items() if name in free]:
        yield f"We marginalised over {_listed(fitted)}{'; the brackets give their priors' * bool(priors)}."
    for source, table in zip(result.inputs, tables, strict=False):
        values = [
            f"{PARAMETERS[name][0]} is {number(name, np.median(table[name]), float(half_band(table[name])))}"
            for name in QUOTED
            if name in table and np.ptp(table[name]) > 0
        ]
        if values:
            yield rf"For \texttt{{{escape(source)}}}, {_listed(values).replace('a factor', 'the factor')}."


def _uncertainty(result: FitRecord) -> Iterator[str]:
    found, profile, halo = result.diagnostics, result.profile, result.halo
    drawn = r"was sampled with emcee \citep{ForemanMackey2013}"
    yield f"The posterior {drawn if 'effective_samples' in found else 'was approximated as a Gaussian'}."
    widened = profile.patch_scatter is not None and profile.formal_error is not None
    interval = ", widened where patches of sky scatter by more than the formal error" * widened
    if profile.systematic is not None:
        interval += ", and separately a systematic error calibrated on simulated galaxies"
    yield f"We quote medians and 68 per cent credible intervals{interval}."
    if halo is not None and not halo.failure:
        yield (
            r"$M_{200}$, the concentration, the local dark-matter density and the escape speed come from "
            r"fitting an NFW halo \citep{Navarro1997} plus baryons after \citet{Cautun2020}, whose mass is "
            f"uncertain by {100 * BARYON_ERROR:.0f} per cent, to each draw from {halo.radii[0]:.0f} to "
            f"{halo.radii[1]:.0f}~kpc. The prior on the concentration is log-normal, with median "
            f"{CONCENTRATION_PRIOR[0]:g} and width {CONCENTRATION_PRIOR[1]:g}. The escape speed is that "
            rf"needed to reach ${ESCAPE_RADIUS:g}R_{{200}}$ \citep{{Deason2019}}."
        )
    if fitted := [one for one in result.variations if one.shifts]:
        named = [f"``{escape(one.name)}''" for one in fitted if one.named]
        yield (
            f"We tried {len(fitted)} variations. Each refit's shift was judged by the difference of the two "
            r"fits' variances \citep{Hausman1978}. Chance explains "
            + (f"all but {_listed(named)}." if named else "them all.")
        )
