"""The linear programme for an average Lyapunov function Π x_i^p_i."""

import numpy as np

_ENTRIES_AT_ONCE = 1 << 14


def best_weights(rates: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each matrix of rates, the weights p that maximise the least of ``rates @ p``.

    If that is positive, the weighted product of densities grows on average near each of the
    states, so together they repel (Hofbauer 1981; Garay and Hofbauer 2003). Callers compute it
    from the weights, so that the solver's tolerance cannot decide anything.

    Args:
        rates: member × state × species.
        usable: The species that may have weight. Weights are not negative and add up to 1.
    """
    step = max(1, _ENTRIES_AT_ONCE // rates[0].size)
    weights = np.zeros((len(rates), rates.shape[2]))
    for first in range(0, len(rates), step):
        weights[first : first + step, usable] = _solved(rates[first : first + step][:, :, usable])
    return weights


def _solved(rates: np.ndarray) -> np.ndarray:
    """All members in one block-diagonal programme, since each call to the solver is slow."""
    from scipy import sparse
    from scipy.optimize import linprog

    count, states, species = rates.shape
    known = np.where(np.isfinite(rates), rates, 0)
    # A very negative rate only rules a species out, and must not set the scale.
    scale = np.maximum(known.max(axis=(1, 2), keepdims=True), 1e-300)
    scaled = np.maximum(np.where(np.isfinite(rates), known, -np.inf), -1e7 * scale) / scale
    blocks = np.concatenate([-scaled, np.ones((count, states, 1))], axis=2)
    least = np.arange(species + 1) == species

    def diagonal(parts: np.ndarray) -> sparse.csr_array:
        return sparse.bsr_array((parts, np.arange(count), np.arange(count + 1))).tocsr()

    result = linprog(
        np.tile(-1.0 * least, count),
        A_ub=diagonal(blocks),
        b_ub=np.zeros(count * states),
        A_eq=diagonal(np.tile(1.0 * ~least, (count, 1, 1))),
        b_eq=np.ones(count),
        bounds=np.tile(np.where(least[:, None], [-np.inf, np.inf], [0, np.inf]), (count, 1)),
    )
    if not result.success:
        if count == 1:
            return np.full((1, species), 1 / species)
        return np.concatenate([_solved(one[None]) for one in rates])
    weights = np.maximum(result.x.reshape(count, -1)[:, :-1], 0)
    return weights / weights.sum(axis=1, keepdims=True)


def least_growth(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each member, the least weighted rate of any state."""
    return (np.where(weights[:, None] > 0, rates, 0) * weights[:, None]).sum(axis=2).min(axis=1)
