"""Facts about high dimensions, as numbers and samples."""

import math

import numpy as np
from scipy import special

from lowdim._core.arguments import flag, fraction, real_number, valid_seed, whole_number
from lowdim._core.memory import allocate
from lowdim._core.native import kernels
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.threads import spans
from lowdim._core.types import Array
from lowdim._reduction import least_integer

__all__ = [
    "ball_volume",
    "capacity",
    "equator_fraction",
    "min_dimension",
    "nearly_orthogonal",
    "sample_ball",
    "sample_sphere",
    "shell_fraction",
]

_MOST_REDRAWS = 200  # A request that is too tight then ends with an error.
_REMEDY = "Ask for fewer vectors."
_LARGEST_D = 10**9  # The binomial tail is summed for up to this many dimensions.
_USUAL_DELTA = 0.01  # With the default d, any two random vectors clash with at most this chance.
_MOST_CLASHES = 3  # If a new vector clashes with more others on average, redrawing does not end.
_HIGHEST_POWER = 1000  # Alon's bound is tried with powers up to this one.
_TILE_ROWS = 2048  # Inner products are taken in square tiles of this side.
_EXACT_IN_FLOAT32 = 2**24  # Sums of fewer signs than this are exact in float32.


def _unit_interval(eps: float) -> float:
    """Return eps as a float, if it is from 0 to 1 inclusive."""
    eps = real_number("eps", eps)
    if not 0 <= eps <= 1:
        raise ValueError(f"eps must be from 0 to 1, not {eps}.")
    return eps


def ball_volume(d: int, radius: float = 1, *, log: bool = False) -> float:
    """Return the volume of a ball in d dimensions, pi^(d/2) radius^d / Gamma(d/2 + 1).

    Parameters
    ----------
    d : int
        The number of dimensions.
    radius : float, default 1
        The ball's radius.
    log : bool, default False
        Whether to return the volume's natural logarithm. In many dimensions, the volume itself is
        too small or too large for a float.

    Examples
    --------
    >>> from lowdim.geometry import ball_volume
    >>> round(ball_volume(2), 5), ball_volume(1000), round(ball_volume(1000, log=True))
    (3.14159, 0.0, -2039)
    """
    d = whole_number("d", d)
    radius = real_number("radius", radius)
    if not 0 <= radius < math.inf:
        raise ValueError(f"radius must be finite and at least 0, not {radius}.")
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        log_volume = d * (math.log(math.pi) / 2 + np.log(radius)) - math.lgamma(d / 2 + 1)
        return float(log_volume if flag("log", log) else np.exp(log_volume))


def shell_fraction(d: int, eps: float) -> float:
    """Return the share of the unit ball in d dimensions that lies within eps of its surface.

    It is 1 - (1 - eps)^d.

    Examples
    --------
    >>> from lowdim.geometry import shell_fraction
    >>> round(shell_fraction(500, 0.01), 4)
    0.9934
    """
    d = whole_number("d", d)
    eps = _unit_interval(eps)
    return 1.0 if eps == 1 else -math.expm1(d * math.log1p(-eps))


def equator_fraction(d: int, eps: float) -> float:
    """Return the share of the unit ball in d dimensions that lies within eps of any one equator.

    The square of one coordinate of a uniform point in the ball is Beta(1/2, (d + 1)/2).

    Examples
    --------
    >>> from lowdim.geometry import equator_fraction
    >>> round(equator_fraction(1000, 0.1), 4)
    0.9985
    """
    d = whole_number("d", d)
    eps = _unit_interval(eps)
    return float(special.betainc(0.5, (d + 1) / 2, eps**2))


def _unit_vectors(n: int, d: int, seed: int, purpose: Purpose) -> Array:
    """Return n uniformly random unit vectors, which are normal vectors over their lengths."""
    rows = allocate((n, d), np.float64, "The sample", _REMEDY)
    key = derive_key(valid_seed(seed), purpose)
    kernels.normal_entries(key, np.arange(n, dtype=np.uint64), 0, 1.0, rows)
    rows[~rows.any(axis=1), 0] = 1  # The generator gives an exact zero once in 2**25 draws.
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return rows


def sample_sphere(n: int, d: int, *, seed: int = 0) -> Array:
    """Return n points drawn uniformly from the unit sphere in d dimensions, of shape (n, d).

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.geometry import sample_sphere
    >>> np.linalg.norm(sample_sphere(2, 50), axis=1).round(12)
    array([1., 1.])
    """
    return _unit_vectors(whole_number("n", n, 0), whole_number("d", d), seed, Purpose.SPHERE)


def sample_ball(n: int, d: int, *, seed: int = 0) -> Array:
    """Return n points drawn uniformly from the unit ball in d dimensions, of shape (n, d).

    Examples
    --------
    >>> from lowdim.geometry import sample_ball
    >>> sample_ball(5, 3).shape
    (5, 3)
    """
    n = whole_number("n", n, 0)
    d = whole_number("d", d)
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform one in the ball.
    return np.ascontiguousarray(_unit_vectors(n, d + 2, seed, Purpose.BALL)[:, :d])


def _log_clash_chance(d: int, eps: float) -> float:
    """Return the log of the chance that two random sign vectors of length 1 clash.

    They clash if their inner product is above eps in size. The signs that agree are binomial, and
    both tails are alike, so the chance is 2 sum(C(d, a)) / 2^d over the counts a that are too high.
    """
    # An inner product of exactly eps is allowed, even if eps * d is rounded down.
    largest_sum = math.floor(eps * d * (1 + 1e-14))
    first = (d + largest_sum) // 2 + 1
    if first > d:
        return -math.inf
    # Each term is a smaller share of the one before, so those 16 deviations on add nothing.
    last = min(d, first + 8 * math.isqrt(d) + 50)
    agreeing = np.arange(first, last + 1)
    log_binomials = -special.betaln(agreeing + 1, d - agreeing + 1) - math.log(d + 1)
    return float(special.logsumexp(log_binomials)) - (d - 1) * math.log(2)


def capacity(d: int, eps: float, *, delta: float = 0.01) -> int:
    """Return how many random sign vectors in d dimensions are all within eps of orthogonal.

    Parameters
    ----------
    d : int
        The number of dimensions.
    eps : float in (0, 1)
        The largest absolute inner product that is allowed between the unit vectors.
    delta : float in (0, 1), default 0.01
        The chance that any pair exceeds it, by the exact binomial law and a union bound.

    Returns
    -------
    int
        The number of vectors. It can have thousands of digits, of which about nine are exact, so
        print its `math.log10`.

    Examples
    --------
    >>> from lowdim.geometry import capacity
    >>> capacity(10_000, 0.1) > 10**10
    True
    """
    d = whole_number("d", d, 1, _LARGEST_D)
    eps = min(fraction("eps", eps), 1 - 1e-13)  # Equal vectors must clash, despite rounding.
    delta = fraction("delta", delta)
    # The union bound allows n (n - 1) <= 2 delta / chance. That may be far too large for a float,
    # so its top 60 bits are computed as one, and shifted as an integer.
    bits = (math.log(2 * delta) - _log_clash_chance(d, eps)) / math.log(2)
    shift = max(0, int(bits) - 60)
    ordered_pairs = int(2 ** (bits - shift) * (1 + 1e-13)) << shift
    return (1 + math.isqrt(1 + 4 * ordered_pairs)) // 2


def _least_dimension_for_rank(log_rank: float, power: int, first: int) -> int:
    """Return the least d from `first` up for which log(C(d + power - 1, power)) >= log_rank."""
    divisors = np.arange(1, power + 1)

    def is_enough(d: int) -> bool:
        return bool(np.log1p(float(d - 1) / divisors).sum() >= log_rank)

    return least_integer(is_enough, first, None)


def min_dimension(n: int, eps: float) -> int:
    """Return a lower bound on the dimension of any n unit vectors within eps of orthogonal.

    It is the best of the bounds of Welch and Alon, which no method can beat. The p-th powers of
    the inner products form a matrix of rank at most C(d + p - 1, p). With ones on its diagonal and
    at most eps^p elsewhere, its rank is also at least n / (1 + (n - 1) eps^(2p)).

    Examples
    --------
    >>> from lowdim.geometry import min_dimension
    >>> min_dimension(10**6, 0.01)
    9901
    """
    n = whole_number("n", n)
    eps = _unit_interval(eps)
    if eps == 0 or n == 1:
        return n
    if eps == 1:
        return 1
    bound = 1
    for power in range(1, _HIGHEST_POWER + 1):
        log_divisor = float(np.logaddexp(0, math.log(n - 1) + 2 * power * math.log(eps)))
        log_rank = (math.log(n) - log_divisor) * (1 - 1e-14)  # Rounding must not raise the bound.
        bound = _least_dimension_for_rank(log_rank, power, bound)
        if log_divisor < 1e-9:  # The rank needed is now n, and higher powers only add room.
            break
    return bound


def nearly_orthogonal(n: int, eps: float, *, d: int | None = None, seed: int = 0) -> Array:
    """Return n unit vectors whose inner products are all checked to lie between -eps and eps.

    Parameters
    ----------
    n : int
        The number of vectors.
    eps : float in (0, 1)
        The largest absolute inner product that is allowed.
    d : int, optional
        By default as many dimensions as `capacity` needs for n vectors, and at most n.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    ndarray of shape (n, d)
        Vectors of random signs. A vector that breaks the bound is drawn again. If d >= n, the
        vectors are orthonormal.

    Examples
    --------
    >>> from lowdim.geometry import nearly_orthogonal
    >>> nearly_orthogonal(2000, 0.3).shape[1] < 500
    True
    """
    n = whole_number("n", n)
    eps = fraction("eps", eps)
    seed = valid_seed(seed)
    usual_d = _dimension_for_random_signs(n, eps)
    d = usual_d if d is None else whole_number("d", d)
    bound = min_dimension(n, eps)
    if d < bound:
        raise ValueError(
            f"{n:,} vectors within {eps:g} of orthogonal need at least {bound:,} dimensions, "
            f"so no method fits them in d={d:,}. Raise d or eps."
        )
    out_of_reach = ValueError(
        f"{n:,} vectors within {eps:g} of orthogonal may exist in d={d:,}, but random ones do not "
        f"fit. They do in d={usual_d:,}."
    )
    if d < n and _log_clash_chance(d, eps) + math.log(n) > math.log(_MOST_CLASHES):
        raise out_of_reach
    vectors = allocate((n, d), np.float64, "The result", _REMEDY)
    if d >= n:
        np.fill_diagonal(vectors, 1)
        return vectors
    signs = _signs_without_clashes(n, d, eps, seed)
    if signs is None:
        raise out_of_reach
    np.divide(signs, math.sqrt(d), out=vectors, dtype=np.float64)
    return vectors


def _dimension_for_random_signs(n: int, eps: float) -> int:
    """Return the dimensions in which n random sign vectors hardly ever clash, or n if fewer."""
    log_pairs = math.log(max(1, n * (n - 1) // 2))

    def is_enough(d: int) -> bool:
        return _log_clash_chance(d, eps) + log_pairs <= math.log(_USUAL_DELTA)

    return least_integer(is_enough, 1, min(n, _LARGEST_D))


def _signs_without_clashes(n: int, d: int, eps: float, seed: int) -> Array | None:
    """Return n rows of d signs, redrawing those that clash. Return None if that does not end."""
    key = derive_key(seed, Purpose.NEARLY_ORTHOGONAL)
    # The limit is a little low, so that the products stay within eps once they are rounded.
    largest_sum = math.floor(eps * d * (1 - 1e-12))
    signs = np.empty((n, d), np.float32 if d < _EXACT_IN_FLOAT32 else np.float64)
    pending = np.arange(n)
    for attempt in range(_MOST_REDRAWS):
        drawn = np.empty((len(pending), d), signs.dtype)
        kernels.sign_entries(key, (attempt * n + pending).astype(np.uint64), 0, 1.0, drawn)
        signs[pending] = drawn
        pending = _clashing_rows(signs, pending, largest_sum)
        if not len(pending):
            return signs
    return None


def _clashing_rows(signs: Array, new: Array, largest_sum: int) -> Array:
    """Return the new rows that clash with an old row, or with a new one that has a lower number."""
    # Of two rows that clash, the one with the higher rank is drawn again.
    ranks = np.full(len(signs), -1)
    ranks[new] = new
    clashes = np.zeros(len(new), bool)
    for part in spans(len(new), _TILE_ROWS):
        numbers = new[part]
        for others in spans(len(signs), _TILE_ROWS):
            if (ranks[others] < numbers[-1]).any():
                rows, columns = np.nonzero(abs(signs[numbers] @ signs[others].T) > largest_sum)
                is_outranked = ranks[others][columns] < numbers[rows]
                clashes[part.start + rows[is_outranked]] = True
    return np.asarray(new[clashes])
