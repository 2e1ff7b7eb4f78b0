"""A mixture of Student's t laws, fitted to weighted draws by EM (Cappé and others 2008)."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from jaxfilter.inference.bayes.weights import LogWeights, effective_size

# Each component is a body with a defensive tail (Hesterberg 1995): their shares, freedoms and widths.
_SHARES, _FREEDOMS, _WIDTHS = np.array([0.95, 0.05]), np.array([12.0, 3.0]), np.array([1.0, 1.5])
_LEAST_SHARE = 0.02
_ROUNDS, _MOST_COMPONENTS = 25, 6
# A component is worth having with this many effective draws for each number that describes it.
_DRAWS_A_NUMBER = 12

Points = Float[np.ndarray, "n k"]


class Proposal(NamedTuple):
    """The components' shares, centres, and the Cholesky factors of their scale matrices."""

    shares: Float[np.ndarray, " m"]
    centres: Float[np.ndarray, "m k"]
    roots: Float[np.ndarray, "m k k"]

    @classmethod
    def of(cls, shares: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> Self:
        """The mixture in which no component is so rare that the draws would lose it."""
        shares = np.maximum(shares / np.sum(shares), _LEAST_SHARE)
        return cls(shares / shares.sum(), centres, roots)

    def sample(self, random: np.random.Generator, count: int) -> Points:
        """Independent draws."""
        part, kind = (random.choice(len(p), count, p=p) for p in (self.shares, _SHARES))
        stretch = _WIDTHS[kind] * np.sqrt(_FREEDOMS[kind] / random.chisquare(_FREEDOMS[kind]))
        noise = random.standard_normal((count, self.centres.shape[1])) * stretch[:, None]
        return self.centres[part] + np.einsum("nij,nj->ni", self.roots[part], noise)

    def log_density(self, points: Points) -> Float[np.ndarray, " n"]:
        return logsumexp(self._terms(self._distances(points)), axis=(0, 1))

    def _distances(self, points: Points) -> Float[np.ndarray, "m n"]:
        """The squared distance of each point from each centre, in that component's scale."""
        pairs = zip(self.centres, self.roots, strict=True)
        return np.array([np.sum(solve_triangular(r, (points - c).T, lower=True) ** 2, 0) for c, r in pairs])

    def _terms(self, distances: Float[np.ndarray, "m n"]) -> Float[np.ndarray, "2 m n"]:
        size = self.centres.shape[1]
        own = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        terms = []
        for share, df, width in zip(_SHARES, _FREEDOMS, _WIDTHS, strict=True):
            constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) + math.log(share)
            constant -= size / 2 * math.log(df * math.pi * width**2)
            terms.append(own[:, None] + constant - (df + size) / 2 * np.log1p(distances / (df * width**2)))
        return np.array(terms)

    def refitted(self, points: Points, log_weights: LogWeights) -> "Proposal":
        """The mixture nearer to the weighted points, with one component more if they can afford it."""
        size = points.shape[1]
        weights = softmax(_flattened(log_weights, 10 * (size + 1)))
        count = 1 / np.sum(weights**2)
        affordable = min(count / (_DRAWS_A_NUMBER * (size + 1) * (size + 2) / 2), _MOST_COMPONENTS)
        found = self._split() if affordable >= len(self.shares) + 1 else self
        for _ in range(_ROUNDS):
            found = found._improved(points, count * weights)
        return found

    def _improved(self, points: Points, counts: Float[np.ndarray, " n"]) -> "Proposal":
        """A step of EM, in which each component's present shape counts as a few draws."""
        size, distances = points.shape[1], self._distances(points)
        masses = softmax(self._terms(distances), axis=(0, 1)).sum(axis=0) * counts
        pulls = masses * (_FREEDOMS[0] + size) / (_FREEDOMS[0] + distances)
        centres, roots = [], []
        for mass, pull, centre, root in zip(masses.sum(axis=1), pulls, self.centres, self.roots, strict=True):
            # In the component's own scale, where the matrices are well conditioned.
            z = solve_triangular(root, (points - centre).T, lower=True).T
            shift = pull @ z / (pull.sum() + 1)
            spread = (z - shift).T * pull @ (z - shift) + (size + 2) * np.eye(size)
            centres.append(centre + root @ shift)
            roots.append(root @ np.linalg.cholesky(spread / (mass + size + 2)))
        return Proposal.of(masses.sum(axis=1), np.array(centres), np.array(roots))

    def _split(self) -> "Proposal":
        """The largest component as two, a little apart."""
        index = int(np.argmax(self.shares))
        order = np.append(np.arange(len(self.shares)), index)
        shares, centres, roots = (part[order] for part in self)
        move = roots[index].sum(axis=1) / (2 * math.sqrt(centres.shape[1]))
        shares[[index, -1]] /= 2
        centres[[index, -1]] += [move, -move]
        return Proposal(shares, centres, roots)


def _flattened(log_weights: LogWeights, least: float) -> LogWeights:
    """A power of the weights that leaves `least` effective draws, so that one draw cannot take all."""
    for power in 0.8 ** np.arange(60):
        if effective_size(power * log_weights) >= least:
            break
    return power * log_weights
