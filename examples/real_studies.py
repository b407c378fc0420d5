"""Twelve public studies, each with a model that its analyst might choose, on default options.

    python examples/real_studies.py DATA_FOLDER OUTPUT_FOLDER

It prints each summary and writes each report. Three of the files are in examples/data, and any
that the folder lacks is passed over.
"""

import sys
import time
import warnings
from pathlib import Path

import mixedsmooth as ms

STUDIES = {
    "progesterone": (
        "log_progesterone ~ age + bmi + s(day) + (1 | id)",
        {"covariance": ms.AR1("day", nugget=True, variance="day + I(day**2)")},
    ),
    "progesterone_two_cycles": (
        "log_progesterone ~ age + bmi + s(day, period=28) + (1 | id)",
        {"covariance": ms.AR1("day", within="cycle", nugget=True)},
    ),
    "progesterone_brumback_rice": (
        "log_progesterone ~ s(day, by=group) + (1 | id) + (s(day) | id:cycle)",
        {},
    ),
    "indonesian_respiratory": (
        "infection ~ xerophthalmia + cosine + sine + female + height_for_age + stunted"
        " + s(age_months_centred) + (1 | id)",
        {"family": "binomial"},
    ),
    "actg193a_cd4": ("log_cd4 ~ age + male + s(week, by=C(treatment)) + (1 + week | id)", {}),
    "macs_cd4": (
        "np.sqrt(cd4) ~ age_centred + packs + drugs + partners + cesd + s(time) + (1 | id)",
        {"covariance": ms.AR1("time", nugget=True)},
    ),
    "macs_cd4_percent": (
        "cd4_percent ~ smoker + age + s(time) + s(time, by=pre_cd4_percent) + (1 + time | id)",
        {},
    ),
    "spinal_bmd": ("spinal_bmd ~ ethnicity + s(age, by=sex) + (1 | id)", {}),
    "nlswork": (
        "log_wage ~ grade + C(race) + south + not_smsa + s(experience) + s(tenure) + (1 | id)",
        {"covariance": ms.AR1("year", nugget=True)},
    ),
    "rand_hie": (
        "doctor_visits ~ C(coinsurance) + s(age, by=C(female)) + s(chronic_diseases)"
        " + offset(np.log(time_eligible))",
        {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()},
    ),
    "endometrial_matched": (
        "case ~ gall_bladder + hypertension + s(oestrogen_months)",
        {"family": "conditional_logistic", "cluster": "set"},
    ),
    "glow_matched": (
        "fracture ~ prior_fracture + mother_fracture + arm_assist + s(bmi) + s(height)",
        {"family": "conditional_logistic", "cluster": "set"},
    ),
}


def main(data: Path, output: Path) -> None:
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)  # each summary ends with them
    for name, (formula, options) in STUDIES.items():
        if (path := data / f"{name}.csv").exists():
            start = time.perf_counter()
            fit = ms.fit(formula, path, **options)
            print(f"== {name}, in {time.perf_counter() - start:.1f} s\n{fit.summary()}\n")
            fit.report(output / f"{name}.html")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
