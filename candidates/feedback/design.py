"""Design of a static output feedback u = -Ky y. Equation numbers refer to Manum's thesis (2010)."""

from dataclasses import dataclass, replace

import numpy as np

from verify.arrays import Array, Mask, count, matrix, nonzero, square, weight
from verify.errors import InputError, NumericalTrouble
from verify.systems.linear import MARGIN, lqr, lyapunov, natural_units, spectral_radius


@dataclass(frozen=True, eq=False)
class FeedbackProblem:
    """The plant x+ = Ax + Bu + w, y = Cx + n, with the stage cost x'Qx + u'Ru + 2x'Nu.

    Without V there is no noise, and W is the covariance of x0. With V, the covariance of n, W is that
    of w. W is the identity by default, and may be singular.
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    N: Array | None = None
    W: Array | None = None
    V: Array | None = None

    def __post_init__(self) -> None:
        A = square("A", self.A)
        B, C = matrix("B", self.B, rows=len(A)), matrix("C", self.C, columns=len(A))
        n, m = B.shape
        checked = {
            "A": A,
            "B": B,
            "C": C,
            "Q": weight("Q", self.Q, n),
            "R": weight("R", self.R, m),
            "N": None if self.N is None else matrix("N", self.N, n, m),
            "W": None if self.W is None else weight("W", self.W, n),
            "V": None if self.V is None else weight("V", self.V, len(C)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def cross_weight(self) -> Array:
        return np.zeros(self.B.shape) if self.N is None else self.N

    @property
    def disturbance(self) -> Array:
        return np.eye(len(self.A)) if self.W is None else self.W

    @property
    def noise(self) -> Array:
        return np.zeros((len(self.C), len(self.C))) if self.V is None else self.V


def convex_gain(problem: FeedbackProblem, horizon: int, mask: Mask | None = None, *, foresight: bool = True) -> Array:
    """The Ky that best explains optimal control: problem (2.42), or (3.48) with noise.

        minimise  E sum over k < horizon of |u_k + Ky y_k|^2

    along the optimal inputs, with the Riccati solution as terminal weight. Without noise they are the
    LQR's, from a random x0. Ky is zero where `mask` is false, and of least norm if not unique. It need
    not stabilise the plant.

    With noise, the optimal inputs of (3.48) start from x0 = 0 and know every w in advance, and (3.34)
    pairs u_k with y_(k+1), the first output to show the w_k that u_k answers. That gain does not tend
    to the noise-free one as V vanishes, and on a slow plant can have the wrong sign. With
    `foresight=False` the optimal inputs are instead the LQR's, driven by w and paired with y_k, so that
    V = 0 and C = I give the LQR gain.
    """
    horizon, free = count("horizon", horizon), _free_entries(problem, mask)
    K, P = lqr(problem.A, problem.B, problem.Q, problem.R, problem.N)
    foreseen = foresight and problem.V is not None
    samples = _foreseen(problem, K, P, horizon) if foreseen else _regulated(problem, K, horizon)
    noise = np.sqrt(horizon) * np.pad(_root(problem.noise), ((len(K), 0), (0, 0)))
    inputs, outputs = np.vsplit(np.hstack([samples, noise]), [len(K)])
    return _fit(inputs, outputs, free)


def first_move_gain(problem: FeedbackProblem, mask: Mask | None = None) -> Array:
    """Ky = K C^+ for the LQR gain K (4.18). Under a mask, each input inverts only the rows it may use."""
    K, _ = lqr(problem.A, problem.B, problem.Q, problem.R, problem.N)
    return _fit(-K, problem.C, _free_entries(problem, mask))


def h2_cost(problem: FeedbackProblem, gain: Array) -> float:
    """The closed-loop H2 norm, or inf if `gain` does not stabilise.

    Its square is the expected total cost from x0 or, with noise, the mean cost per step:

        trace(PW) + trace((R + B'PB) Ky V Ky'),  where x'Px is the noise-free cost from x.

    The tables of the thesis list the norm, although (2.21) defines it without the root.
    """
    return float(np.sqrt(max(_cost(problem, _checked_gain(problem, gain))[0], 0.0)))


def polish(problem: FeedbackProblem, gain: Array, mask: Mask | None = None) -> Array:
    """A local minimum of `h2_cost` near `gain`, moving only the entries where `mask` is true.

    A start that does not stabilise is first led to one that does, and returned unchanged if that fails.
    """
    gain, free = _checked_gain(problem, gain), _free_entries(problem, mask)
    start = _stabilise(problem, gain, free)
    return gain if start is None else _descend(problem, start, free, steps=500, tolerance=1e-14)


def _checked_gain(problem: FeedbackProblem, gain: Array) -> Array:
    return matrix("gain", gain, problem.B.shape[1], len(problem.C))


def _free_entries(problem: FeedbackProblem, mask: Mask | None) -> Mask:
    m, p = problem.B.shape[1], len(problem.C)
    if mask is None:
        return np.ones((m, p), dtype=bool)
    if np.shape(mask) != (m, p):
        raise InputError("mask", f"must be {m} by {p}, inputs by outputs, but its shape is {np.shape(mask)}")
    return np.asarray(mask, dtype=bool)


def _root(covariance: Array) -> Array:
    """Z with ZZ' = covariance, with rank judged at unit diagonal."""
    size = np.sqrt(np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance / np.outer(nonzero(size), nonzero(size)))
    return np.asarray(size[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0)))


def _merge(*roots: Array) -> Array:
    """One narrow Z whose ZZ' is the sum of those of `roots`."""
    return np.transpose(np.linalg.qr(np.hstack(roots).T, mode="r"))


def _regulated(problem: FeedbackProblem, K: Array, horizon: int) -> Array:
    """A root of the summed covariance of (u_k, C x_k) under the LQR."""
    closed = problem.A - problem.B @ K
    states = [_root(problem.disturbance)]
    for _ in range(horizon - 1):
        states.append(closed @ states[-1])
    if problem.V is not None:
        # A new disturbance arrives at every step, so the response at age k occurs horizon - k times.
        states = [np.sqrt(horizon - k) * state for k, state in enumerate(states)]
    return np.asarray(np.vstack([-K, problem.C]) @ np.hstack(states))


def _foreseen(problem: FeedbackProblem, K: Array, P: Array, horizon: int) -> Array:
    """A root of the summed covariance of (u_k, C x_(k+1)) under the optimal inputs that know every w.

    With F = A - BK and G = (R + B'PB)^-1 B', dynamic programming gives

        u_k = -K x_k - G s_k,     s_k = P w_k + F' s_(k+1),               s_horizon = 0,
        x_k = p_k - L_k F' s_k,   p_(k+1) = F p_k + (I - L_(k+1) P) w_k,  p_0 = 0,

    where L_(k+1) = F L_k F' + BG and L_0 = 0. The past p_k, the present w_k and the future s_(k+1) are
    independent, so their covariances add. Only the stable F is ever raised to a power.
    """
    B, C, n = problem.B, problem.C, len(P)
    F, G = problem.A - B @ K, np.linalg.solve(problem.R + B.T @ P @ B, B.T)
    w = _root(problem.disturbance)
    futures = [np.zeros((n, 0))]
    for _ in range(horizon - 1):
        futures.append(F.T @ _merge(P @ w, futures[-1]))

    samples = []
    past: Array = np.zeros((n, 0))
    L = np.zeros((n, n))
    for future in reversed(futures):
        anticipation = K @ L @ F.T - G
        L = F @ L @ F.T + B @ G
        present = w - L @ P @ w
        inputs = np.hstack([-K @ past, anticipation @ P @ w, anticipation @ future])
        samples.append(np.vstack([inputs, C @ np.hstack([F @ past, present, -L @ future])]))
        past = _merge(F @ past, present)
    return np.hstack(samples)


def _fit(inputs: Array, outputs: Array, free: Mask) -> Array:
    """The Ky of least norm that minimises |inputs + Ky outputs|. Each row is a problem of its own."""
    gain = np.zeros(free.shape)
    size = np.linalg.norm(outputs, axis=1)
    for row, used in enumerate(free & (size > 0)):
        if not used.any():
            continue
        # Rank is judged with the outputs at equal size, so that their units do not matter.
        scaled = outputs[used] / size[used, None]
        solution, _, rank, _ = np.linalg.lstsq(scaled.T, -inputs[row], rcond=1e-11)
        best, idle = solution / size[used], np.linalg.svd(_merge(scaled))[0][:, rank:] / size[used, None]
        gain[row, used] = best - idle @ np.linalg.lstsq(idle, best)[0]
    return gain


def _radius(problem: FeedbackProblem, gain: Array) -> float:
    return spectral_radius(problem.A - problem.B @ gain @ problem.C)


def _cost(problem: FeedbackProblem, gain: Array) -> tuple[float, Array]:
    """The squared H2 norm, and the matrix P of the noise-free cost."""
    unstable = np.inf, np.full(problem.A.shape, np.inf)
    if _radius(problem, gain) >= 1 - MARGIN:
        return unstable
    B, R, K = problem.B, problem.R, gain @ problem.C
    cross = problem.cross_weight @ K
    try:
        P = lyapunov(problem.A - B @ K, problem.Q + K.T @ R @ K - cross - cross.T)
    except NumericalTrouble:
        return unstable
    from_noise = np.trace((R + B.T @ P @ B) @ gain @ problem.noise @ gain.T)
    return float(np.trace(P @ problem.disturbance) + from_noise), P


def _slope(problem: FeedbackProblem, gain: Array, P: Array, free: Mask) -> tuple[Array, Array]:
    """The gradient of the squared norm in the free entries, and its Hessian with P and S held fixed.

    With S the summed state covariance and Y = CSC' + V, the gradient is
    2 (R + B'PB) Ky Y - 2 (B'PA + N') S C'.
    """
    A, B, C = problem.A, problem.B, problem.C
    S = lyapunov((A - B @ gain @ C).T, problem.disturbance + B @ gain @ problem.noise @ gain.T @ B.T)
    curvature, Y = problem.R + B.T @ P @ B, C @ S @ C.T + problem.noise
    gradient = 2 * (curvature @ gain @ Y - (B.T @ P @ A + problem.cross_weight.T) @ S @ C.T)
    return gradient[free], 2 * np.kron(curvature, Y)[np.ix_(free.ravel(), free.ravel())]


def _descend(problem: FeedbackProblem, gain: Array, free: Mask, steps: int, tolerance: float) -> Array:
    """BFGS from a stabilising gain. Backtracking keeps it stabilising, since the cost is inf outside."""
    cost, P = _cost(problem, gain)
    if not free.any() or not np.isfinite(cost):
        return gain
    gradient, hessian = _slope(problem, gain, P, free)
    inverse, fresh = _pseudo_inverse(hessian), True
    for _ in range(steps):
        found = _backtrack(problem, gain, free, -inverse @ gradient, gradient, cost, tolerance)
        if found is None:
            if fresh:
                break
            # The curvature gathered on the way may be stale, so confirm the minimum without it.
            inverse, fresh = _pseudo_inverse(hessian), True
            continue
        move, before = (found[0] - gain)[free], gradient
        gain, cost, P = found
        gradient, hessian = _slope(problem, gain, P, free)
        bend = move @ (gradient - before)
        if bend > 0:
            shear = np.eye(len(move)) - np.outer(move, gradient - before) / bend
            inverse = shear @ inverse @ shear.T + np.outer(move, move) / bend
        fresh = False
    return gain


def _backtrack(
    problem: FeedbackProblem,
    gain: Array,
    free: Mask,
    move: Array,
    gradient: Array,
    cost: float,
    tolerance: float,
) -> tuple[Array, float, Array] | None:
    """Halve `move` until it lowers the cost: (gain, cost, P), or None once it promises too little."""
    for _ in range(60):
        promise = -gradient @ move
        if not promise > tolerance * cost:
            break
        trial = gain.copy()
        trial[free] += move
        lower, P = _cost(problem, trial)
        if lower < cost - 1e-4 * promise:
            return trial, lower, P
        move = move / 2
    return None


def _pseudo_inverse(hessian: Array) -> Array:
    size = np.sqrt(nonzero(np.diag(hessian)))
    scale = np.outer(size, size)
    return np.asarray(np.linalg.pinv(hessian / scale, rcond=1e-12, hermitian=True) / scale)


def _stabilise(problem: FeedbackProblem, gain: Array, free: Mask) -> Array | None:
    """A stabilising gain, or None.

    Any gain stabilises (A/r, B/r) for r above its closed-loop spectral radius. Lowering that discounted
    cost pushes the poles away from the circle of radius r, which can then shrink towards one.
    """
    radius = _radius(problem, gain)
    if radius < 1 - MARGIN:
        return gain
    # With every state excited and weighted, the cost repels every pole from the circle.
    d, e = natural_units(problem.A, problem.B, problem.C)
    barrier = replace(problem, Q=np.diag(d**-2), R=np.diag(e**-2), N=None, W=np.diag(d**2), V=None)
    circle = 1.1 * radius
    for _ in range(100):
        discounted = replace(barrier, A=problem.A / circle, B=problem.B / circle)
        gain = _descend(discounted, gain, free, steps=20, tolerance=1e-4)
        radius = _radius(problem, gain)
        if radius < 1 - 1e-7:
            return gain
        if circle - radius < 1e-8 * radius:
            break
        circle = radius + 0.25 * (circle - radius)
    return None
