"""The log of a density's integral, by the bridge sampling of Meng and Wong (1996).

Both inputs are log ratios of the density to a normalised one, q: at draws of the first, with axes
(chain, draw), and at independent draws of q.
"""

import numpy as np
from scipy import optimize, special


def estimate(at_posterior: np.ndarray, at_proposal: np.ndarray) -> tuple[float, float]:
    """The estimate and its standard error. The chains must be many, and independent."""
    if not np.isfinite(at_proposal).any() or not np.isfinite(at_posterior).all():
        return np.nan, np.inf
    # The best bridge weighs each side by its effective number of draws.
    within, between = at_posterior.var(), at_posterior.mean(axis=1).var(ddof=1)
    worth = np.clip(within / between, 1, at_posterior.shape[1]) if between > 0 else 1
    log_odds = np.log(worth * len(at_posterior) / len(at_proposal))

    def terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        """Logs of numbers whose two means agree at the true value."""
        first = special.log_expit(value - at_posterior - log_odds) + log_odds
        return first, special.log_expit(at_proposal - value + log_odds)

    def imbalance(value: float) -> float:
        first, second = (special.logsumexp(part) - np.log(part.size) for part in terms(value))
        return float(first - second)

    ratios = np.append(at_posterior, at_proposal[np.isfinite(at_proposal)])
    margin = 2 + 2 * np.log(at_posterior.size + at_proposal.size)
    value = optimize.brentq(imbalance, ratios.min() - margin, ratios.max() + margin)
    first, second = (np.exp(part - part.max()) for part in terms(value))
    parts = first.mean(axis=1), second
    return value, float(np.sqrt(sum(x.var(ddof=1) / x.mean() ** 2 / len(x) for x in parts)))
