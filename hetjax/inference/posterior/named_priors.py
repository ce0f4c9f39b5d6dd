"""Reading a user's priors by name, and finding the parameters that each one covers."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.penalties import penalised, smoothing
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.sampling.priors import LKJ, Function, MatrixPrior, Prior
from hetjax.engine.sampling.transform import CovarianceBlock
from hetjax.errors import InputError, listing
from hetjax.inference.intervals.derived import quantities
from hetjax.inference.problem import Fitted


def squares(fitted: Fitted) -> list[CovarianceBlock]:
    """The blocks with something to sample. One whose covariances are held at zero falls apart."""
    space, values, candidates = fitted.problem.space, fitted.optimum.values, []
    for constraint, part, entries in space.leaves():
        if isinstance(constraint, Semidefinite):
            candidates += [CovarianceBlock(part.start + b.at, b.size) for b in constraint.blocks]
        elif isinstance(constraint, Covariance):
            candidates.append(CovarianceBlock(part.start, len(entries)))
    candidates += [CovarianceBlock(int(i), 1) for i in np.flatnonzero(smoothing(space))]
    result = []
    for square in candidates:
        held = space.held[square.covariances]
        free = [i for i in square.variances if not space.held[i]]
        if not held.any():
            result += [square] * bool(free or len(held))
        elif held.all() and not (free and values[square.covariances].any()):
            result += [CovarianceBlock(i, 1) for i in free]
        else:
            paths = fitted.problem.names.paths
            names = listing(paths[i] for i in square.covariances if space.held[i])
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
        square: The covariance block, if this is a prior on a matrix.
        shape: The shape of what the name covers, held values included.
        within: The places of `at` among those.
    """

    name: str
    prior: Prior
    at: list[int]
    named: str = "value"
    square: CovarianceBlock | None = None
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
    name: str, prior: Prior, at: set[int], named: str, blocks: list[CovarianceBlock]
) -> list[NamedPrior]:
    """A `NamedPrior` for each block that a prior on matrices covers; none for any other prior."""
    correlated = [s for s in blocks if s.order > 1 and at >= set(s.covariances)]
    whole = [s for s in blocks if at >= {*s.variances, *s.covariances} and named == "value"]
    if isinstance(prior, LKJ) or (isinstance(prior, Function) and named == "cor"):
        if not correlated or prior.on or np.isfinite([prior.lower, prior.upper]).any():
            raise InputError(
                f"{prior} is for all the correlations of a matrix, as in 'cor.g', with no `on` or "
                f"limits; got {name!r}."
            )
        return [NamedPrior(name, prior, s.covariances, "cor", s) for s in correlated]
    only_variances = all(s.order == 1 for s in whole)
    if isinstance(prior, MatrixPrior):
        if not whole or any(s.order != len(prior.scale) for s in whole):
            orders = f"has blocks of order {listing(s.order for s in whole)}"
            raise InputError(
                f"{type(prior).__name__} has a scale of order {len(prior.scale)}, but {name!r} "
                f"{orders if whole else 'is not a whole covariance matrix with nothing fixed'}."
            )
    elif not isinstance(prior, Function) or prior.on in ("sd", "log") or only_variances:
        return []
    elif np.isfinite([prior.lower, prior.upper]).any():
        raise InputError(f"A prior on the matrix {name!r} takes no limits.")
    return [NamedPrior(name, prior, s.variances + s.covariances, square=s) for s in whole]


def _resolved(
    fitted: Fitted, name: str, prior: Prior, blocks: list[CovarianceBlock]
) -> list[NamedPrior]:
    space, paths = fitted.problem.space, fitted.problem.names.paths
    hits = quantities(fitted.problem, name)
    named = "value" if hits[0].path == paths[hits[0].at] else hits[0].path.partition(".")[0]
    if penalised(space)[[quantity.at for quantity in hits]].any():
        raise InputError(
            f"{name!r} has the prior of its smooth. Give 'smooth_var' a prior instead."
        )
    free = {quantity.at for quantity in hits if not space.held[quantity.at]}
    if not free:
        raise InputError(f"{name!r} is fixed, so it takes no prior.")
    if specs := _of_matrices(name, prior, free, named, blocks):
        return specs
    covariances = {i for square in blocks for i in square.covariances}
    if free <= covariances:
        raise InputError(
            f"{name!r} is a correlation or a covariance. Give those of its matrix hj.priors.LKJ, "
            "or a function of the correlation matrix."
        )
    covered = [quantity.at for quantity in hits if quantity.at not in covariances]
    for key, (_, part, entries) in zip(fitted.problem.names.leaves, space.leaves(), strict=True):
        inside = [i for i in covered if part.start <= i < part.stop]
        shape = (len(inside),) if len(inside) > 1 else ()
        shape = entries.shape if name == key and len(inside) == entries.size else shape
        within = [k for k, i in enumerate(inside) if i in free]
        if at := [inside[k] for k in within]:
            specs.append(NamedPrior(name, prior, at, named, None, shape, within))
    return specs


def read(fitted: Fitted, priors: Any, blocks: list[CovarianceBlock]) -> list[NamedPrior]:
    """The user's priors. Where two names overlap, the narrower one takes what it covers."""
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError('priors must be a dict such as {"coef": hj.priors.Normal(0, 10)}.')
    pairs = list(_flattened(priors or {}))
    breadth = {name: len(quantities(fitted.problem, name)) for name, _ in pairs}
    specs = [spec for name, prior in pairs for spec in _resolved(fitted, name, prior, blocks)]
    taken: dict[int, str] = {}
    result = []
    for spec in sorted(specs, key=lambda spec: breadth[spec.name]):
        rivals = {taken[i] for i in spec.at if i in taken}
        keep = [k for k, i in enumerate(spec.at) if i not in taken]
        joint = spec.square is not None or isinstance(spec.prior, Function)
        for rival in rivals:
            if breadth[rival] == breadth[spec.name] or (joint and keep):
                raise InputError(f"The priors for {rival!r} and {spec.name!r} overlap. Keep one.")
        if keep:
            within = None if spec.within is None else [spec.within[k] for k in keep]
            result.append(spec._replace(at=[spec.at[k] for k in keep], within=within))
            taken |= dict.fromkeys(result[-1].at, spec.name)
    return result
