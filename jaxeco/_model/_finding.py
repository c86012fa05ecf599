"""Completing a model's declarations with the populations and totals that it has unasked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._config import double_precision, is_traced, one_blas_thread
from .._errors import InputError
from ._checks import check_model
from ._keys import Target
from ._model import Model
from ._noise import has_noise
from ._sampling import Sampler, evaluated, scattered
from ._supply import populations_of, stocked
from ._totals import check_totals, found_totals

_DECADES = 10.0 ** np.arange(-15, 16)
_NOTICEABLE = 0.1  # of a rate


def unknown_in(model: Model, varying: Sequence[Target]) -> dict[int, np.ndarray]:
    """By leaf, masks of the elements of parameters that are traced or `varying`."""
    leaves = jax.tree.leaves(model)
    unknown = {i: np.ones(leaf.shape, bool) for i, leaf in enumerate(leaves) if is_traced(leaf)}
    for target in varying:
        if target.leaf is not None:
            mask = unknown.setdefault(target.leaf, np.zeros(leaves[target.leaf].shape, bool))
            mask[target.index] = True
    return unknown


def with_structure(
    model: Model,
    x0: Any = None,
    varying: Sequence[Target] = (),
    members: Sequence[tuple[Model, Any]] = (),
    dtype: Any = np.float64,
) -> Model:
    """`model` with all the structure that holds whatever is `varying` or traced.

    Args:
        x0: A start, at whose totals the declared ones are checked.
        members: The models and starts of a few members of a design, in place of the one given.
        dtype: That of the runs. float32 has no room to keep suppliers apart from those supplied.
    """
    declared, is_double = model.structure.as_declared(), np.dtype(dtype).itemsize == 8
    unknown = unknown_in(model, varying)
    members = [(_with(one, declared), start) for one, start in members or [(model, x0)]]
    with jax.enable_x64(True), one_blas_thread():
        sampler = Sampler([one for one, _ in members], unknown)
        for one, start in members if declared.totals else ():
            if start is not None and not is_traced((one, start)):
                check_totals(one, np.asarray(start))
        totals = (*declared.totals, *found_totals(sampler))
        conserved = np.isin(model.variables, [name for one in totals for name in one.variables])
        populations = populations_of(sampler, stocked(model, unknown), conserved, is_double)
    if not is_double and (supplied := [one for one in populations if one.suppliers]):
        raise InputError(
            f"Population {supplied[0].name!r} is supplied by {', '.join(supplied[0].suppliers)}, "
            "which float32 cannot follow. Use float64, or declare them as one population."
        )
    found = dataclasses.replace(declared, populations=populations, totals=totals)
    if model.noise:
        noisy = set(np.array(model.variables)[has_noise(_with(model, found))])
        for total in (total for total in declared.totals if noisy & set(total.variables)):
            raise InputError(
                f"Noise would change the conserved total {total} of model {model.name!r}. Leave "
                "it out of conserved, or give its variables no noise."
            )
        kept = tuple(total for total in totals if noisy.isdisjoint(total.variables))
        found = dataclasses.replace(found, totals=kept)
    return _with(model, found)


@double_precision
def structure(model: Model) -> dict[str, Any]:
    """The populations, conserved totals and signed variables of a model, declared or found.

    What is found holds at the model's present parameters. A sweep or a fit uses only what holds for
    all values of those that it varies.

    Args:
        model: Any model.

    Returns:
        A dict with those of ``populations``, ``suppliers``, ``conserved`` and ``signed`` that the
        model has. A weight that follows from the parameters is shown as c.

    Example:
        >>> je.structure(je.models.host_pathogen())
        {'populations': {'S': ['S']}, 'suppliers': {'S': ['I']}}
    """
    found = with_structure(check_model(model, noise=True, triggers=True), model.x0).structure
    suppliers = {one.name: list(one.suppliers) for one in found.populations if one.suppliers}
    return found.described() | ({"suppliers": suppliers} if suppliers else {})


def _with(model: Model, structure: Any) -> Model:
    same = structure == model.structure
    return model if same else dataclasses.replace(model, structure=structure)


def with_signed_scales(model: Model) -> Model:
    """`model` with the scale of each signed variable: about the least value that a rate notices."""
    signed, scales = np.flatnonzero(model.roles.signed), []
    for i in signed:
        x = np.tile(scattered(model, 1), (2 * len(_DECADES) + 2, 1))
        x[1] *= 1 + _NOTICEABLE
        x[:, i] = np.concatenate([[0, 0], _DECADES, -_DECADES])
        zero, crowded, *moved = evaluated(model, np.zeros(len(x)), x)
        usual = np.abs(zero) + np.abs(crowded - zero)
        noticed = ((np.abs(moved - zero) > _NOTICEABLE * usual) & (usual > 0)).any(axis=1)
        least = np.tile(_DECADES, 2)[noticed].min(initial=np.inf)
        start = _DECADES[abs(model.x0[i] if model.x0 else 0) >= _DECADES].max(initial=0)
        scales.append(float(max(least if least < np.inf else 0, start) or 1))
    return _with(model, dataclasses.replace(model.structure, scales=tuple(scales)))
