"""A few small classic data sets. Each call returns a new DataFrame.

They come from R packages, and keep those packages' terms; see CREDITS.md beside this file.
"""

from importlib.resources import files

import pandas as pd

__all__ = ["cats", "hills", "stackloss", "trees"]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def cats() -> pd.DataFrame:
    """Heart weight (g), body weight (kg) and sex of 144 cats.

    From Fisher (1947), Biometrics 3, 65-68, by way of the R package MASS.
    """
    return _read("cats")


def hills() -> pd.DataFrame:
    """Record time (minutes), distance (miles) and climb (feet) of 35 Scottish hill races.

    From Atkinson (1986), Statistical Science 1, 397-402, by way of the R package MASS. The
    doubtful time for Knock Hill, in row 17 counting from 0, is kept.
    """
    return _read("hills")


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
