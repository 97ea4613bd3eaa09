"""How fast the chains forget where they were, as the points of one adaptation window show it."""

import numpy as np

from prlmc_jax.runtime import linalg
from prlmc_jax.sampler.history import History

_FEWEST_GROUPS = 16  # Fewer chains than this are cut into stretches, which stand in for more.
_REMEMBERED = 0.3  # Earlier windows, and the draws' own length, make the rest negligible.


def correlation_time(recent: History) -> float:
    """The rounds that a chain takes for an independent value of its slowest parameter.

    It follows from the share of the variance that lies between the chains' means.
    """
    if not len(recent.ages):
        return 0
    counts = np.bincount(recent.chains)
    is_resident = 2 * counts > counts.max()  # The others were mostly in other modes.
    (x, _, _), _, _, chains, ages = recent.at(is_resident[recent.chains])
    length, parts = np.ptp(ages) + 1, -(-_FEWEST_GROUPS // is_resident.sum())
    groups = chains * parts + (ages - ages.min()) * parts // length
    x = x - x.mean(axis=0)
    x = np.tanh(x / (2 * abs(x).mean(axis=0)))  # One chain in a far tail is not the rule.
    x -= x.mean(axis=0)
    sizes = np.bincount(groups)
    between = 1 / sizes.clip(min=1) @ linalg.sums_by(groups, x, len(sizes)) ** 2
    share = np.nan_to_num(between / linalg.squares(x)).max()
    return float(length / parts * share / max(1 - share, 0.01))


def have_modes_mixed(recent: History) -> bool:
    """Whether a chain's mode at the end of a window says little of that at its beginning.

    Until then the modes' shares are those that were guessed.
    """
    firsts, lasts = (
        recent.modes[order][np.unique(recent.chains[order], return_index=True)[1]]
        for order in (np.s_[:], np.s_[::-1])
    )
    chance = (firsts[:, None] == lasts).mean()
    return bool((firsts == lasts).mean() - chance <= _REMEMBERED * (1 - chance) + 1 / len(firsts))
