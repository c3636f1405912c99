"""Whether Markov chains agree, and how many independent draws they are worth.

The measures are the rank-normalised ones of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021). BlackJAX has them too, but would compile them anew for each length of the chains.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Chains = Float[np.ndarray, "chains draws"]


def rhat(chains: Chains) -> float:
    """Near 1 if the halves of all the chains agree, both in their centre and in their tails."""
    halves = _halves(chains)
    if np.ptp(halves) == 0:
        return 1.0
    folded = np.abs(halves - np.median(halves))
    return max(_scale_reduction(_normal_scores(each)) for each in (halves, folded))


def effective_size(chains: Chains) -> float:
    """The bulk effective sample size, by Geyer's (1992) initial monotone sequence."""
    if np.ptp(_halves(chains)) == 0:
        return float(chains.size)
    scores = _normal_scores(_halves(chains))
    length = scores.shape[1]
    means = scores.mean(axis=1)
    power = np.abs(np.fft.rfft(scores - means[:, None], 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmax(np.append(pairs[:-1], 0.0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0.0)
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def tail_effective_size(chains: Chains) -> float:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""
    ends = np.quantile(chains, [0.05, 0.95])
    return min(effective_size((chains <= end).astype(float)) for end in ends)


def _halves(chains: Chains) -> Chains:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Chains) -> Chains:
    _, place, ties = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[place]
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4)).reshape(chains.shape)


def _scale_reduction(chains: Chains) -> float:
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / max(within, 1e-300)))
