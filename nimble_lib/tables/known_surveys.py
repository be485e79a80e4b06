"""What is known of each survey's tables, from its own data model. A new survey is added here."""

from dataclasses import dataclass
from typing import Literal

Subject = Literal["star", "motion", "velocity", "magnitude", "distance"]


@dataclass(frozen=True)
class Flag:
    """A column by which a survey marks its doubtful rows."""

    rule: str  # a --where that good rows meet; it starts with the column's name
    fault: str  # what the other rows have
    subject: Subject  # what the fault spoils: the flag is advised only if the fit uses that
    only_for: str = ""  # the velocities that it concerns, if they are not all of the survey's
    cure: str = ""  # what can be done besides leaving the rows out


@dataclass(frozen=True)
class KnownSurvey:
    """Letter case and punctuation do not count in a column's name."""

    # For a role, "identifier" or "metallicity": its names, beyond those of aliases.py.
    columns: dict[str, str]
    flags: tuple[Flag, ...] = ()
    velocities: str = ""  # what it calls its own line-of-sight velocities
    preferred: str = ""  # columns that go before any other for their role


SURVEYS = {
    # DR4's names are those of ESA's draft data model of June 2026. It keeps DR3's for what a fit reads.
    "Gaia": KnownSurvey(
        {
            "phot_g_mean_mag": "int_average_g Gmagavg",  # vari_rrlyrae's means over the pulsation
            "radial_velocity": "dr2_radial_velocity average_rv RVavg",
            "identifier": "source_id Source designation gaia_source_id gaia_id gaiadr4_source_id GaiaDR4 "
            "gaiadr3_source_id gaiaedr3_source_id GaiaDR3",
            "metallicity": "metallicity mh_gspspec mh_gspphot",
        },
        (
            Flag("ruwe < 1.4", "a poor astrometric fit", "motion"),
            Flag("duplicated_source == 0", "a second detection, which may spoil the astrometry", "motion"),
            Flag("non_single_star == 0", "a companion", "motion"),
            Flag("rv_expected_sig_to_noise >= 5", "a spectrum too faint for a safe velocity", "velocity"),
            Flag("unreliable_astrometry == 0", "unreliable astrometry", "motion"),  # from DR4 on
            Flag("unreliable_g_photometry == 0", "an unreliable G magnitude", "magnitude"),  # from DR4 on
            Flag("rv_assumed_sb2 == 0", "the double lines of a binary", "velocity"),  # from DR4 on
        ),
        velocities="radial_velocity RV dr2_radial_velocity average_rv RVavg",
        preferred="int_average_g Gmagavg average_rv RVavg",
    ),
    "DESI": KnownSurvey(
        {
            "ra": "target_ra",
            "dec": "target_dec",
            "distance": "dist_from_feh_k_mean",  # this and v0 are in its catalogue of RR Lyrae stars
            "radial_velocity": "v0_mean",  # the centre of mass's velocity, without the pulsation
            "radial_velocity_error": "v0_std",
            "identifier": "targetid",
        },
        (
            Flag("rvs_warn == 0", "a fit of the velocity that failed or is suspect", "velocity"),
            Flag("success == 1", "a fit by FERRE that failed", "velocity", only_for="rv_adop"),
            Flag("rr_spectype not in ('GALAXY', 'QSO')", "the spectrum of a galaxy or a quasar", "star"),
            Flag("primary == 1", "a better observation of the same star elsewhere", "star"),
            Flag("coadd_fiberstatus == 0", "a fault in the fibre", "velocity"),
            Flag(
                "program not in ('backup', 'BACKUP')",
                "a velocity from the backup programme, which has systematic offsets (Koposov et al. 2025)",
                "velocity",
                only_for="vrad",
                cure="To keep them, apply the corrections that DESI publishes with its stellar catalogue, "
                "and name the corrected column with --column radial_velocity=NAME.",
            ),
        ),
        velocities="vrad v0_mean rv_adop",
        preferred="v0_mean",
    ),
    "SDSS": KnownSurvey(
        {
            "ra": "plug_ra",
            "dec": "plug_dec",
            "distance": "dist_adop",
            "radial_velocity": "rv_adop elodiervfinal",
            "identifier": "bestobjid objid sdss_id",
            "metallicity": "feh_adop",
        },
        (
            Flag("zwarning in (0, 16)", "a suspect velocity", "velocity"),  # 16 is seldom a fault
            Flag("scienceprimary == 1", "a better spectrum of the same star elsewhere", "star"),
            Flag("specprimary == 1", "a better spectrum of the same star elsewhere", "star"),
            # LAMOST's catalogues have this column too.
            Flag("class not in ('GALAXY', 'QSO', 'Unknown')", "a spectrum that is not a star's", "star"),
        ),
        velocities="rv_adop elodiervfinal",
    ),
    "APOGEE": KnownSurvey(
        {"radial_velocity": "vhelio_avg", "radial_velocity_error": "verr", "identifier": "apogee_id"},
        (
            # The mask has the bits 0, 3, 4, 16, 18, 19 and 22.
            Flag("starflag & 0x4D0019 == 0", "a bad spectrum or velocity", "velocity"),
            Flag("aspcapflag & (1 << 23) == 0", "bad stellar parameters (STAR_BAD)", "distance"),
            Flag("extratarg & 16 == 0", "a better observation of the same star elsewhere", "star"),
        ),
        velocities="vhelio_avg v_rad",
    ),
    "LAMOST": KnownSurvey(
        {"radial_velocity": "RVel HRVel", "identifier": "uid gp_id"},
        (
            Flag("fibermask == 0", "a fault in the fibre", "velocity"),
            *(Flag(f"rv_{arm}_flag == 0", "a suspect velocity", "velocity") for arm in ("b", "r", "br")),
        ),
        velocities="rv RVel HRVel",
    ),
    "S5": KnownSurvey(
        {
            "distance": "starhorse_dist50",
            "radial_velocity": "vel_calib",
            "radial_velocity_error": "vel_calib_std",
            "metallicity": "feh_calib feh50",
        },
        (
            Flag("good_star_pb > 0.5", "a bad spectrum, or a galaxy's", "star"),
            Flag("good_star == 1", "a bad spectrum", "star"),
        ),
        velocities="vel_calib",
        preferred="vel_calib",
    ),
    "GALAH": KnownSurvey(
        {"radial_velocity": "rv_galah"},
        (Flag("flag_sp == 0", "a suspect fit of the spectrum", "velocity"),),
        velocities="rv_galah rv_comp_1",
    ),
    "H3": KnownSurvey({"distance": "dist_adpt"}),
    "McConnachie's dwarfs": KnownSurvey({"radial_velocity": "vh", "identifier": "GalaxyName"}),
    "the Local Volume Database": KnownSurvey({"radial_velocity": "vlos_systemic"}),
}
# By the flag's name without its underscores: the survey's name, and the flag.
FLAGS = {
    flag.rule.split()[0].replace("_", ""): (name, flag)
    for name, survey in SURVEYS.items()
    for flag in survey.flags
}
# A pulsating star's systemic velocity goes before the velocity of one spectrum.
SYSTEMIC = ("vsys", "v_systemic", "systemic_velocity", "vlos_sys", "v_gamma")
PREFERRED = [*SYSTEMIC, *(name for survey in SURVEYS.values() for name in survey.preferred.split())]


def survey_names(role: str) -> list[str]:
    return [name for survey in SURVEYS.values() for name in survey.columns.get(role, "").split()]
