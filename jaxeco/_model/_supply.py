"""Which variables supply which, and the populations that follow.

A variable *supplies* another if that can rise from zero while it is present. Variables listed under
inflow are a population if they supply one another, can all be zero, and either reproduce or have no
supplier. So a toxin, a detritus pool or a nutrient that runs out is none.
"""

import dataclasses
from collections.abc import Iterator
from itertools import compress

import numpy as np

from .._errors import InputError
from ._keys import resolve
from ._model import Model
from ._sampling import BATCH, Sampler, evaluated, scattered, times_of_all_sizes
from ._structure import Population

_RARE, _RARER = 1e-50, 1e-100
_TRUE_PROBES = 8
_MOST_SEARCHED = 400  # variables that might form populations


def stocked(model: Model, unknown: dict[int, np.ndarray] | None = None) -> np.ndarray:
    """For each variable, whether a pulse adds to it. `unknown` masks parameters that may vary."""

    def may_add(amount: float | str) -> bool:
        if not isinstance(amount, str):
            return amount != 0
        target = resolve(model, amount, starts=False)
        varies = unknown is None or (target.leaf in unknown and unknown[target.leaf][target.index])
        return bool(varies or target.get(model) != 0)

    added = {name for pulse in model.pulses for name, amount in pulse.add if may_add(amount)}
    return np.array([not added.isdisjoint((name, None)) for name in model.variables])


def linked_groups(links: np.ndarray) -> list[np.ndarray]:
    """Masks of the groups within which a chain of links leads from each element to each other."""
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return list(np.unique(reach & reach.T, axis=0)[::-1])


class _Supply:
    """Asks a model what rises from zero. Arguments are rows of masks over the variables."""

    def __init__(self, sampler: Sampler, added: np.ndarray, generic: bool) -> None:
        self._sampler, self._generic, self._roles = sampler, generic, sampler.model.roles
        self.base = self._roles.signed | added
        self.base = self.closure(self.base[None])[0]
        """What is there even in the empty community."""

    def rising(self, present: np.ndarray) -> np.ndarray:
        may_rise = ~self._roles.plain & ~present
        if not may_rise.any():
            return may_rise
        model, probes = self._sampler.model, 1 if self._generic else _TRUE_PROBES
        masks = np.repeat(present | self.base, probes, axis=0)
        x = np.tile(scattered(model, probes, 0.4 if self._generic else 1), (len(present), 1))
        x = np.vstack([np.where(masks, x, rare * x) for rare in (_RARER, _RARE)])
        if self._generic:
            changes = self._sampler.generic(x)
        else:
            times = np.resize(times_of_all_sizes(probes), len(x))
            changes = np.nan_to_num(evaluated(model, times, x))
        rarer, rare = np.abs(changes).reshape(2, len(present), probes, len(self.base))
        return ~(rarer <= 1e-3 * rare).all(axis=1) & may_rise

    def closure(self, present: np.ndarray) -> np.ndarray:
        """All that comes to be present."""
        present = present | self.base
        going = np.arange(len(present))
        while going.size:
            new = self.rising(present[going])
            present[going] |= new
            going = going[new.any(axis=1)]
        return present

    def feeders(self, own: np.ndarray) -> np.ndarray | None:
        """The variables that supply `own`, by any route. None if it rises even without them."""
        closed, eye = own.copy(), np.eye(len(own), dtype=bool)
        while (closed & self.base).any() or self.rising(~closed[None]).any():
            others = np.flatnonzero(~closed & ~self.base)
            if (closed & self.base).any() or not others.size:
                return None
            if not (direct := (self.rising(eye[others]) & closed).any(axis=1)).any():
                return None
            closed[others[direct]] = True
        return closed & ~own


def _probes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    states = np.vstack([scattered(model, BATCH // 2, width) for width in (0.5, 3)])
    return np.random.default_rng(0).permutation(times_of_all_sizes(BATCH)), states


def _ever_gain(sampler: Sampler, rare: np.ndarray, background: np.ndarray) -> np.ndarray:
    """What ever gains while those that are `rare` are equally so. A group that grows has some."""
    times, states = _probes(sampler.model)
    x = np.where(background, states, np.where(rare, _RARE, _RARER))
    changes = [evaluated(one, times, x) for one in sampler.members]
    return np.asarray((np.array(changes) > _RARE**1.5).any(axis=(0, 1)))


def _reproduces(sampler: Sampler, own: np.ndarray, background: np.ndarray) -> bool:
    """Whether `own` can grow when rare, in some member, at some time and among some densities."""
    size, columns = int(own.sum()), np.flatnonzero(own)
    times, states = _probes(sampler.model)
    x = np.repeat(np.where(background, states, _RARER)[:, None], size, axis=1)
    x[:, np.arange(size), columns] = _RARE
    times = np.repeat(times, size)
    for member in sampler.members:
        changes = evaluated(member, times, x.reshape(-1, len(own)))[:, own]
        matrices = np.nan_to_num(changes.reshape(-1, size, size) / _RARE, posinf=0, neginf=0)
        scale = np.abs(np.diagonal(matrices, axis1=1, axis2=2)).max(axis=1) + _RARE**0.5
        if (np.linalg.eigvals(matrices).real.max(axis=1) > 1e-8 * scale).any():
            return True
    return False


def _invaders(
    sampler: Sampler,
    supply: _Supply,
    some: np.ndarray,
    background: np.ndarray,
    conserved: np.ndarray,
) -> Iterator[np.ndarray]:
    """The groups among the variables at positions `some` that are populations on `background`."""
    alone = np.eye(len(background), dtype=bool)[some]
    gains = _ever_gain(sampler, alone.any(axis=0), background)
    for group in linked_groups(supply.rising(background | alone)[:, some]):
        own = alone[group].max(axis=0)
        stands_alone = group.sum() > 1 and not (
            conserved[own].any() or supply.rising(~own[None]).any()
        )
        if stands_alone or (gains[own].any() and _reproduces(sampler, own, background)):
            yield own


def _assembled(sampler: Sampler, supply: _Supply, conserved: np.ndarray) -> list[np.ndarray]:
    """The groups that can invade, each among those that came before and do not supply it."""
    roles, found = sampler.model.roles, list[np.ndarray]()
    waiting, new = ~roles.living & ~supply.base, roles.members
    reach = new[:0]
    while 0 < waiting.sum() <= _MOST_SEARCHED:
        reach, candidates = np.vstack([reach, supply.closure(new)]), np.flatnonzero(waiting)
        harmless, kinds = np.unique(~reach[:, candidates].T, axis=0, return_inverse=True)
        groups: list[np.ndarray] = []
        for kind, background in enumerate(supply.closure(harmless @ reach)):
            if (some := candidates[(kinds.ravel() == kind) & ~background[candidates]]).size:
                groups += _invaders(sampler, supply, some, background, conserved)
        if not groups:
            break
        found, new = found + groups, np.array(groups)
        waiting &= ~new.max(axis=0)
    return found


def populations_of(
    sampler: Sampler, added: np.ndarray, conserved: np.ndarray, supplied: bool
) -> tuple[Population, ...]:
    """The declared populations, checked, and those found among the inflow variables.

    Args:
        added: The variables to which a pulse adds.
        conserved: The variables of conserved totals.
        supplied: Whether to find populations that others supply.
    """
    model, roles = sampler.model, sampler.model.roles
    names = np.array(model.variables, dtype=object)
    entries: list[tuple[Population, np.ndarray]] = []
    taken = roles.living.copy()
    if model.inflow:
        # A pulse may stock a species, or a population, that can still be absent until then.
        supply = _Supply(sampler, added & ~roles.living, generic=True)
        groups = _assembled(sampler, supply, conserved)
        taken |= np.any([taken, *groups], axis=0)
        for own in groups:
            if (feeders := supply.feeders(own)) is not None and (supplied or not feeders.any()):
                # A class that cannot reproduce itself, but bears its members, is part of it.
                own, name = own | (feeders & ~taken), names[own.argmax()]
                entries.append((Population(name, tuple(names[own]), (), False), feeders & ~own))
                taken |= own
    if model.structure.populations:
        supply = _Supply(sampler, added & ~roles.living, generic=False)
        for population, own in zip(model.structure.populations, roles.populations, strict=True):
            entries.append((population, _checked_feeders(model, supply, population, own, taken)))
    return _with_suppliers(model, entries)


def _checked_feeders(
    model: Model, supply: _Supply, population: Population, own: np.ndarray, living: np.ndarray
) -> np.ndarray:
    feeders = supply.feeders(own)
    if feeders is not None and not (feeders & ~living).any():
        return feeders
    rising = ", ".join(compress(model.variables, supply.rising(~own[None])[0]))
    source = "something outside it"
    if feeders is not None:
        source = ", ".join(compress(model.variables, feeders & ~living))
    raise InputError(
        f"Population {population.name!r} of model {model.name!r} cannot be absent, because "
        f"{source} "
        f"supplies {rising}. Add all of its stages to it. If it has immigrants, list its variables "
        "under inflow instead."
    )


def _with_suppliers(
    model: Model, entries: list[tuple[Population, np.ndarray]]
) -> tuple[Population, ...]:
    """The populations with their suppliers named. One is dropped if those have no clear order."""
    owners = {name: name for name in compress(model.variables, model.is_species)}
    owners |= {name: one.name for one, _ in entries for name in one.variables}
    suppliers = {
        one.name: [owners.get(name, "") for name in compress(model.variables, feeders)]
        for one, feeders in entries
    }
    for one, _ in entries:
        own = suppliers[one.name]
        mutual = [other for other in own if one.name in suppliers.get(other, ())]
        if mutual or "" in own:
            if not one.declared:
                return _with_suppliers(model, [entry for entry in entries if entry[0] is not one])
            raise InputError(
                f"In model {model.name!r}, population {one.name!r} and "
                f"{repr(mutual[0]) if mutual else 'some inflow variables'} supply each other, so "
                "they are one population. Declare them together."
            )
    named = (
        dataclasses.replace(one, suppliers=tuple(dict.fromkeys(suppliers[one.name])))
        for one, _ in entries
    )
    return tuple(sorted(named, key=lambda one: model.variables.index(one.variables[0])))
