"""Reading priors by name: which parameters each one claims."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import triangle
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.sampling.priors import LKJ, Function, MatrixPrior, Prior
from hetjax.errors import InputError, listing
from hetjax.inference.intervals.derived import quantities
from hetjax.inference.problem import Fitted


class Square(NamedTuple):
    """Effects that may be correlated: `order` of them, with flat values from `first`."""

    first: int
    order: int

    @property
    def variances(self) -> list[int]:
        return (self.first + np.diagonal(triangle(self.order))).tolist()

    @property
    def covariances(self) -> list[int]:
        return (self.first + triangle(self.order)[np.tril_indices(self.order, -1)]).tolist()


def squares(fitted: Fitted) -> list[Square]:
    """Those with something to sample. One whose covariances are held at zero falls apart."""
    space, values, found = fitted.problem.space, fitted.optimum.values, []
    for constraint, part, entries in space.leaves():
        if isinstance(constraint, Semidefinite):
            found += [Square(part.start + block.at, block.size) for block in constraint.blocks]
        elif isinstance(constraint, Covariance):
            found.append(Square(part.start, len(entries)))
    result = []
    for square in found:
        held, free = (
            space.held[square.covariances],
            [i for i in square.variances if not space.held[i]],
        )
        if not held.any():
            result += [square] * bool(free or len(held))
        elif held.all() and not (free and values[square.covariances].any()):
            result += [Square(i, 1) for i in free]
        else:
            names = listing(
                fitted.problem.names.paths[i] for i in np.array(square.covariances)[held]
            )
            raise InputError(
                f"A posterior is not supported with {names} fixed. Fix the whole matrix, only "
                "variances, or all of its covariances at zero."
            )
    return result


class NamedPrior(NamedTuple):
    """A prior on some flat values.

    Attributes:
        name: As the user wrote it.
        at: The values. A prior on correlations has the covariances.
        named: What the name calls them: "value", "sd", or "sigma" for a scale's coefficient.
        square: The matrix that it is a law of, if it is.
        shape: That of what the name covers, held values included.
        within: The places of `at` among those.
    """

    name: str
    prior: Prior
    at: list[int]
    named: str = "value"
    square: Square | None = None
    shape: tuple[int, ...] = ()
    within: Any = None


def _flattened(priors: Any, prefix: str = "") -> Iterator[tuple[str, Prior]]:
    for key, given in priors.items():
        name = f"{prefix}{key}"
        if isinstance(given, Mapping):
            yield from _flattened(given, f"{name}.")
            continue
        for prior in given if isinstance(given, list | tuple) and given else [given]:
            if isinstance(prior, type) or not (isinstance(prior, Prior) or callable(prior)):
                raise InputError(
                    f"The prior for {name!r} must be like hj.priors.Normal(0, 10), or a function "
                    f"that gives a log-density; got {prior!r}."
                )
            yield name, prior if isinstance(prior, Prior) else Function(prior)


def _of_matrices(
    name: str, prior: Prior, at: set[int], named: str, own: list[Square]
) -> list[NamedPrior]:
    """The claims of a prior that is a law of matrices; none if it is not."""
    correlated = [s for s in own if s.order > 1 and at >= set(s.covariances)]
    whole = [s for s in own if at >= {*s.variances, *s.covariances} and named == "value"]
    if isinstance(prior, LKJ) or (isinstance(prior, Function) and named == "cor"):
        if not correlated or prior.on or np.isfinite([prior.lower, prior.upper]).any():
            raise InputError(
                f"{prior} is for all the correlations of a matrix, as in 'cor.g', with no `on` or "
                f"limits; got {name!r}."
            )
        return [NamedPrior(name, prior, s.covariances, "cor", s) for s in correlated]
    if isinstance(prior, MatrixPrior):
        if not whole or any(s.order != len(prior.scale) for s in whole):
            orders = f"has blocks of order {listing(s.order for s in whole)}"
            raise InputError(
                f"{type(prior).__name__} has a scale of order {len(prior.scale)}, but {name!r} "
                f"{orders if whole else 'is not a whole covariance matrix with nothing fixed'}."
            )
    elif (
        not isinstance(prior, Function)
        or prior.on in ("sd", "log")
        or all(s.order == 1 for s in whole)
    ):
        return []
    elif np.isfinite([prior.lower, prior.upper]).any():
        raise InputError(f"A prior on the matrix {name!r} takes no limits.")
    return [NamedPrior(name, prior, s.variances + s.covariances, square=s) for s in whole]


def _claims_of(fitted: Fitted, name: str, prior: Prior, own: list[Square]) -> list[NamedPrior]:
    space, paths, found = fitted.problem.space, fitted.problem.names.paths, quantities(fitted, name)
    named = "value" if found[0].path == paths[found[0].at] else found[0].path.partition(".")[0]
    free = {quantity.at for quantity in found if not space.held[quantity.at]}
    if not free:
        raise InputError(f"{name!r} is fixed, so it takes no prior.")
    if claims := _of_matrices(name, prior, free, named, own):
        return claims
    covariances = {i for square in own for i in square.covariances}
    if free <= covariances:
        raise InputError(
            f"{name!r} is a correlation or a covariance. Give those of its matrix hj.priors.LKJ, "
            "or a function of the correlation matrix."
        )
    covered = [quantity.at for quantity in found if quantity.at not in covariances]
    for key, (_, part, entries) in zip(fitted.problem.names.leaves, space.leaves(), strict=True):
        inside = [i for i in covered if part.start <= i < part.stop]
        shape = (len(inside),) if len(inside) > 1 else ()
        shape = entries.shape if name == key and len(inside) == entries.size else shape
        within = [k for k, i in enumerate(inside) if i in free]
        if within:
            claims.append(
                NamedPrior(name, prior, [inside[k] for k in within], named, None, shape, within)
            )
    return claims


def read(fitted: Fitted, priors: Any, own: list[Square]) -> list[NamedPrior]:
    """The user's claims. Where two overlap, the name that covers less takes what it covers."""
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError('priors must be a dict such as {"coef": hj.priors.Normal(0, 10)}.')
    pairs = list(_flattened(priors or {}))
    breadth = {name: len(quantities(fitted, name)) for name, _ in pairs}
    claims = [claim for name, prior in pairs for claim in _claims_of(fitted, name, prior, own)]
    taken: dict[int, str] = {}
    result = []
    for claim in sorted(claims, key=lambda claim: breadth[claim.name]):
        rivals = {taken[i] for i in claim.at if i in taken}
        keep = [k for k, i in enumerate(claim.at) if i not in taken]
        joint = claim.square is not None or isinstance(claim.prior, Function)
        for rival in rivals:
            if breadth[rival] == breadth[claim.name] or (joint and keep):
                raise InputError(f"The priors for {rival!r} and {claim.name!r} overlap. Keep one.")
        if keep:
            within = None if claim.within is None else [claim.within[k] for k in keep]
            result.append(claim._replace(at=[claim.at[k] for k in keep], within=within))
            taken |= dict.fromkeys(result[-1].at, claim.name)
    return result
