"""What is known of each survey's tables, from its own data model. A new survey is added here."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class KnownSurvey:
    """Letter case and punctuation do not count in a column's name."""

    # For a role, "identifier" or "metallicity": its names, beyond those of aliases.py.
    columns: dict[str, str]
    # A --where that good rows meet, on the column that it names first; and what the other rows have.
    flags: dict[str, str] = field(default_factory=dict)
    preferred: str = ""  # columns that go before any other for their role


SURVEYS = {
    "Gaia": KnownSurvey(
        {
            "phot_g_mean_mag": "int_average_g Gmagavg",  # vari_rrlyrae's means over the pulsation
            "radial_velocity": "dr2_radial_velocity average_rv RVavg",
            "identifier": "source_id Source designation gaia_source_id gaia_id gaiaedr3_source_id GaiaDR3",
            "metallicity": "metallicity mh_gspspec mh_gspphot",
        },
        {
            "ruwe < 1.4": "a poor astrometric fit",
            "duplicated_source == 0": "a second detection, which may spoil the astrometry",
            "non_single_star == 0": "a companion",
            "rv_expected_sig_to_noise >= 5": "a spectrum so faint that its velocity may be spurious",
        },
        preferred="int_average_g Gmagavg average_rv RVavg",
    ),
    "DESI": KnownSurvey(
        {"ra": "target_ra", "dec": "target_dec", "identifier": "targetid"},
        {
            "rvs_warn == 0": "a fit of the velocity that failed or is suspect",
            "success == 1": "a fit of the spectrum that failed",
            "rr_spectype not in ('GALAXY', 'QSO')": "the spectrum of a galaxy or a quasar",
            "primary == 1": "a better observation of the same star elsewhere",
            "coadd_fiberstatus == 0": "a fault in the fibre",
        },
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
        {
            "zwarning in (0, 16)": "a suspect velocity",  # 16, MANY_OUTLIERS, is seldom a fault
            "scienceprimary == 1": "a better spectrum of the same star elsewhere",
            "specprimary == 1": "a better spectrum of the same star elsewhere",
            "class not in ('GALAXY', 'QSO', 'Unknown')": "a spectrum that is not a star's",  # LAMOST's too
        },
    ),
    "APOGEE": KnownSurvey(
        {"radial_velocity": "vhelio_avg", "radial_velocity_error": "verr", "identifier": "apogee_id"},
        {
            "starflag & 0x4D0019 == 0": "a bad spectrum or velocity",  # bits 0, 3, 4, 16, 18, 19 and 22
            "aspcapflag & (1 << 23) == 0": "bad stellar parameters (STAR_BAD)",
            "extratarg & 16 == 0": "a better observation of the same star elsewhere",
        },
    ),
    "LAMOST": KnownSurvey(
        {"radial_velocity": "RVel HRVel", "identifier": "uid gp_id"},
        {
            "fibermask == 0": "a fault in the fibre",
            **{f"rv_{arm}_flag == 0": "a suspect velocity" for arm in ("b", "r", "br")},
        },
    ),
    "S5": KnownSurvey(
        {
            "distance": "starhorse_dist50",
            "radial_velocity": "vel_calib",
            "radial_velocity_error": "vel_calib_std",
            "metallicity": "feh_calib feh50",
        },
        {"good_star_pb > 0.5": "a bad spectrum, or a galaxy's", "good_star == 1": "a bad spectrum"},
        preferred="vel_calib",
    ),
    "GALAH": KnownSurvey({"radial_velocity": "rv_galah"}, {"flag_sp == 0": "a suspect fit of the spectrum"}),
    "H3": KnownSurvey({"distance": "dist_adpt"}),
    "McConnachie's dwarfs": KnownSurvey({"radial_velocity": "vh", "identifier": "GalaxyName"}),
    "the Local Volume Database": KnownSurvey({"radial_velocity": "vlos_systemic"}),
}
FLAGS = {
    rule.split()[0].replace("_", ""): (name, rule.partition(" ")[2], fault)
    for name, each in SURVEYS.items()
    for rule, fault in each.flags.items()
}
PREFERRED = [name for survey in SURVEYS.values() for name in survey.preferred.split()]


def survey_names(role: str) -> list[str]:
    return [name for survey in SURVEYS.values() for name in survey.columns.get(role, "").split()]
