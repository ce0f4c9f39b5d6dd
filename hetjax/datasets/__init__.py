"""A few small classic data sets. Each call returns a new DataFrame.

They come from R packages, and keep those packages' terms; see CREDITS.md beside this file.
"""

from importlib.resources import files

import pandas as pd

__all__ = [
    "cats",
    "cbpp",
    "eustocks",
    "gagurine",
    "hills",
    "mcycle",
    "oats",
    "orthodont",
    "sleepstudy",
    "stackloss",
    "theoph",
    "trees",
]


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def cats() -> pd.DataFrame:
    """Heart weight (g), body weight (kg) and sex of 144 cats.

    From Fisher (1947), Biometrics 3, 65-68, by way of the R package MASS.

    Example:
        >>> hj.datasets.cats().iloc[0].to_dict()
        {'heart_wt': 7.0, 'body_wt': 2.0, 'sex': 'f'}
    """
    return _read("cats")


def cbpp() -> pd.DataFrame:
    """New cases of bovine pleuropneumonia, out of a herd's size, in 15 herds and four periods.

    From Lesnoff et al. (2004), Preventive Veterinary Medicine 64, 27-40, by way of the R package
    lme4.

    Example:
        >>> hj.datasets.cbpp().columns.tolist()
        ['incidence', 'size', 'period', 'herd', 'rate']
    """
    return _read("cbpp")


def eustocks() -> pd.DataFrame:
    """Daily closes of four European stock indices, 1991-1998. Holidays repeat the last close.

    From Erste Bank AG, Vienna, by way of R's datasets package.

    Example:
        >>> hj.datasets.eustocks().iloc[0].to_dict()
        {'day': 1.0, 'dax': 1628.75, 'smi': 1678.1, 'cac': 1772.8, 'ftse': 2443.6}
    """
    return _read("eustocks")


def gagurine() -> pd.DataFrame:
    """The log concentration of glycosaminoglycans in the urine of 314 children, by age (years).

    From the Paediatrics Department of the University of Oxford, by way of R's MASS package.

    Example:
        >>> hj.datasets.gagurine().iloc[0].round(2).to_dict()
        {'log_gag': 3.14, 'age': 0.0}
    """
    return _read("gagurine")


def hills() -> pd.DataFrame:
    """Record time (minutes), distance (miles) and climb (feet) of 35 Scottish hill races.

    From Atkinson (1986), Statistical Science 1, 397-402, by way of the R package MASS. The
    doubtful time for Knock Hill, in row 17 counting from 0, is kept.

    Example:
        >>> hj.datasets.hills().iloc[17].to_dict()
        {'time': 78.65, 'dist': 3.0, 'climb': 350.0}
    """
    return _read("hills")


def mcycle() -> pd.DataFrame:
    """The acceleration of the head (g) by time (ms) after a simulated motorcycle crash.

    From Silverman (1985), by way of R's MASS package.

    Example:
        >>> hj.datasets.mcycle().iloc[1].to_dict()
        {'times': 2.6, 'accel': -1.3}
    """
    return _read("mcycle")


def oats() -> pd.DataFrame:
    """A split-plot trial: the yield of oats (quarter pounds a subplot) in six blocks, with three
    varieties on whole plots and four rates of nitrogen (hundredweight an acre) on subplots.

    From Yates (1935), by way of R's nlme package.

    Example:
        >>> hj.datasets.oats().iloc[0].to_dict()
        {'block': 'I', 'variety': 'Victory', 'nitro': 0.0, 'yield': 111}
    """
    return _read("oats")


def orthodont() -> pd.DataFrame:
    """A distance in the skull (mm) of 16 boys and 11 girls, at ages 8, 10, 12 and 14.

    From Potthoff and Roy (1964), Biometrika 51, 313-326, by way of the R package nlme.

    Example:
        >>> hj.datasets.orthodont().columns.tolist()
        ['obs', 'subject', 'subject_index', 'sex', 'male', 'age', 'age_c', 'distance']
    """
    return _read("orthodont")


def sleepstudy() -> pd.DataFrame:
    """Mean reaction time (ms) of 18 subjects on ten days of a study of restricted sleep.

    From Belenky et al. (2003), Journal of Sleep Research 12, 1-12, by way of the R package lme4.

    Example:
        >>> hj.datasets.sleepstudy().iloc[0].to_dict()
        {'reaction': 249.56, 'days': 0, 'subject': 's308'}
    """
    return _read("sleepstudy")


def stackloss() -> pd.DataFrame:
    """Ammonia lost by a nitric acid plant on 21 days, with three operating conditions.

    From Brownlee (1965), by way of R's datasets package.

    Example:
        >>> hj.datasets.stackloss().iloc[0].to_dict()
        {'air_flow': 80, 'water_temp': 27, 'acid_conc': 89, 'stack_loss': 42}
    """
    return _read("stackloss")


def theoph() -> pd.DataFrame:
    """Serum theophylline (mg/L) by time (hours) after an oral dose (mg/kg), in 12 subjects.

    From Upton, in Boeckmann, Sheiner and Beal (1994), by way of R's datasets package.

    Example:
        >>> hj.datasets.theoph().iloc[1].to_dict()
        {'subject': 's01', 'weight': 79.6, 'dose': 4.02, 'time': 0.25, 'conc': 2.84}
    """
    return _read("theoph")


def trees() -> pd.DataFrame:
    """Diameter (inches), height (feet) and timber volume (cubic feet) of 31 cherry trees.

    From Ryan, Joiner and Ryan's Minitab handbook, by way of R's datasets package.

    Example:
        >>> hj.datasets.trees().iloc[0].to_dict()
        {'diameter': 8.3, 'height': 70.0, 'volume': 10.3}
    """
    return _read("trees")
