"""A few small classic data sets. Each call returns a new DataFrame.

They come from R packages, and keep those packages' terms; see CREDITS.md beside this file.
"""

from importlib.resources import files

import pandas as pd

__all__ = ["cats", "cbpp", "eustocks", "hills", "orthodont", "sleepstudy", "stackloss", "trees"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def cats() -> pd.DataFrame:
    """Heart weight (g), body weight (kg) and sex of 144 cats.

    From Fisher (1947), Biometrics 3, 65-68, by way of the R package MASS.
    """
    return _read("cats")


def cbpp() -> pd.DataFrame:
    """New cases of bovine pleuropneumonia, out of a herd's size, in 15 herds and four periods.

    From Lesnoff et al. (2004), Preventive Veterinary Medicine 64, 27-40, by way of the R package
    lme4.
    """
    return _read("cbpp")


def eustocks() -> pd.DataFrame:
    """Daily closes of four European stock indices, 1991-1998. Holidays repeat the last close.

    From Erste Bank AG, Vienna, by way of R's datasets package.
    """
    return _read("eustocks")


def hills() -> pd.DataFrame:
    """Record time (minutes), distance (miles) and climb (feet) of 35 Scottish hill races.

    From Atkinson (1986), Statistical Science 1, 397-402, by way of the R package MASS. The
    doubtful time for Knock Hill, in row 17 counting from 0, is kept.
    """
    return _read("hills")


def orthodont() -> pd.DataFrame:
    """A distance in the skull (mm) of 16 boys and 11 girls, at ages 8, 10, 12 and 14.

    From Potthoff and Roy (1964), Biometrika 51, 313-326, by way of the R package nlme.
    """
    return _read("orthodont")


def sleepstudy() -> pd.DataFrame:
    """Mean reaction time (ms) of 18 subjects on ten days of a study of restricted sleep.

    From Belenky et al. (2003), Journal of Sleep Research 12, 1-12, by way of the R package lme4.
    """
    return _read("sleepstudy")


def stackloss() -> pd.DataFrame:
    """Ammonia lost by a nitric acid plant on 21 days, with three operating conditions.

    From Brownlee (1965), by way of R's datasets package.
    """
    return _read("stackloss")


def trees() -> pd.DataFrame:
    """Diameter (inches), height (feet) and timber volume (cubic feet) of 31 cherry trees.

    From Ryan, Joiner and Ryan's Minitab handbook, by way of R's datasets package.
    """
    return _read("trees")
