"""The paper's formulas, transcribed as printed and with no regard for speed. Nothing here comes from the package.

``tucker`` and ``cp`` map raw samples to the predictors of new ones; ``gcv_eta``, ``gcv_tucker`` and ``gcv_cp`` are
the three criteria. Ridges are a number or one a mode. Every function also takes ``rank``, ``rho`` and ``rho_y``.
A float y gets the Gaussian kernel and any other the indicator kernel. Vectors are ordered as in the paper: the sample
index runs first. An array of (rn)^M entries is held for each sample, so keep rn to about 100, or 30 at order 3.
"""

from functools import reduce

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist, pdist


def unfolding(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def kron(matrices):
    return reduce(np.kron, matrices)


def without(items, mode):
    return [item for other, item in enumerate(items) if other != mode]


def components(x, rank):
    """Return the (weight, unit vectors) of a matrix's SVD, or of a tensor's greedy CP decomposition."""
    if x.ndim == 2:
        left, singular, right = np.linalg.svd(x)
        return [(singular[i], [left[:, i], right[i]]) for i in range(rank)]
    found = []
    for _ in range(rank):
        vectors = [np.linalg.svd(unfolding(x, mode))[0][:, 0] for mode in range(x.ndim)]
        for _ in range(6):
            for mode in range(x.ndim):
                vector = unfolding(x, mode) @ kron(without(vectors, mode))
                weight = np.linalg.norm(vector)
                vectors[mode] = vector / weight
        found.append((weight, vectors))
        x = x - weight * reduce(np.multiply.outer, vectors)
    return found


def mode_vectors(X, rank=None):
    """Return U_i(X_a), (r, n, p_j) a mode: first entries positive in all modes but the last, scaled by λ^(1/M)."""
    X = np.asarray(X, dtype=float)
    order, rank = X.ndim - 1, rank or min(X.shape[1:])
    result = [np.empty((rank, len(X), size)) for size in X.shape[1:]]
    for a, x in enumerate(X):
        for i, (weight, vectors) in enumerate(components(x, rank)):
            signs = [np.sign(vector[0]) for vector in vectors[:-1]]
            for mode, sign in enumerate([*signs, np.prod(signs)]):
                result[mode][i, a] = sign * weight ** (1 / order) * vectors[mode]
    return result


def gaussian(new, training, rho=1.0):
    """Return exp(−γ‖u − u'‖²) with γ = ρ / (2σ²), σ² being the mean squared distance between training pairs."""
    return np.exp(-rho / (2 * pdist(training, "sqeuclidean").mean()) * cdist(new, training, "sqeuclidean"))


def response_kernel(y, rho_y=1.0):
    y = np.asarray(y)
    if y.dtype.kind == "f":
        return gaussian(y.reshape(len(y), -1), y.reshape(len(y), -1), rho_y)
    return (y[:, None] == y[None, :]).astype(float)


def tychonoff(A, epsilon):
    """A(ε) = A + ε λ_max(A) I. At ε = inf only its shape is left, the identity."""
    return np.eye(len(A)) if np.isinf(epsilon) else A + epsilon * np.linalg.eigvalsh(A)[-1] * np.eye(len(A))


class Coordinates:
    """The Gram matrices, Δ and mat(Δ G_Y e_a) of a training set."""

    def __init__(self, X, y, rank=None, rho=1.0, rho_y=1.0):
        vectors = mode_vectors(X, rank)
        self.order, (self.r, self.n, _), self.rho = len(vectors), vectors[0].shape, rho
        self.pools = [each.reshape(self.r * self.n, -1) for each in vectors]
        Q_n = np.eye(self.n) - 1 / self.n
        self.Q = np.kron(np.eye(self.r), Q_n)
        self.K = [gaussian(pool, pool, rho) for pool in self.pools]
        self.G = [self.Q @ K @ self.Q for K in self.K]
        self.G_Y = Q_n @ response_kernel(y, rho_y) @ Q_n
        self.Delta = np.zeros((self.n,) + (self.r * self.n,) * self.order)
        for a in range(self.n):
            for i in range(self.r):
                self.Delta[(a,) + (i * self.n + a,) * self.order] = 1
        self.Delta_G_Y = np.tensordot(self.G_Y, self.Delta, 1)

    def regularised(self, ridge):
        return [tychonoff(G, each) for G, each in zip(self.G, np.broadcast_to(ridge, self.order), strict=True)]

    def projections(self, ridge):
        """G G†, as G G(ridge)⁻¹."""
        return [G @ np.linalg.inv(G_ridge) for G, G_ridge in zip(self.G, self.regularised(ridge), strict=True)]

    def s(self, eta):
        """[s(Y_a)] = r⁻¹ [G_U(η)⁻¹ ⊗ G_V(η)⁻¹] Δ G_Y e_a."""
        return apply([np.linalg.inv(G) for G in self.regularised(eta)], self.Delta_G_Y) / self.r

    def gamma(self, eta):
        """r⁻¹ (G_U G_U†) mat(Δ G_Y e_a) (G_V G_V†), which is the paper's Γ_a up to a constant."""
        return apply(self.projections(eta), self.Delta_G_Y) / self.r

    def evaluate(self, functions, X_new):
        """Return f_k(U_i(x)) minus its training mean in slot i, (r, n_new, s_j) a mode."""
        values = []
        for f, pool, K, new in zip(functions, self.pools, self.K, mode_vectors(X_new, self.r), strict=True):
            training = (K @ self.Q @ f.T).reshape(self.r, self.n, -1)
            at_new = np.array([gaussian(slot, pool, self.rho) @ self.Q @ f.T for slot in new])
            values.append(at_new - training.mean(axis=1, keepdims=True))
        return values


def apply(matrices, tensors):
    """Return (⊗ matrices) vec(tensor) for each of the n tensors; None is the identity."""
    for axis, matrix in enumerate(matrices, start=1):
        if matrix is not None:
            tensors = np.moveaxis(np.tensordot(tensors, matrix, (axis, 1)), -1, axis)
    return tensors


def unfoldings(tensors, mode):
    return np.moveaxis(tensors, mode + 1, 1).reshape(len(tensors), tensors.shape[mode + 1], -1)


def all_but(matrices, mode):
    return [None if other == mode else matrix for other, matrix in enumerate(matrices)]


def leading_functions(tensors, mode, norm, count):
    """Return as rows the leading eigenvectors of Σ_a Γ_a Γ_aᵀ, orthonormal in ``norm``."""
    matrix = unfolding(tensors, mode + 1)
    return eigh(matrix @ matrix.T, norm)[1][:, ::-1][:, :count].T


def starting_functions(gamma, norms, sizes):
    whiteners = [np.linalg.inv(np.linalg.cholesky(norm)) for norm in norms]
    return [
        leading_functions(apply(all_but(whiteners, mode), gamma), mode, norms[mode], size)
        for mode, size in enumerate(sizes)
    ]


def tucker_steps(data, sizes, eta, epsilon):
    """Iterate steps 1 to 3; return [f], (s_j, rn) a mode, and H(Y_a), (n, s_1, ..., s_M)."""
    gamma, norms = data.gamma(eta), data.regularised(epsilon)
    inverses = [np.linalg.inv(norm) for norm in norms]
    f = starting_functions(gamma, norms, sizes)

    def grams():
        return [each @ norm @ each.T for each, norm in zip(f, norms, strict=True)]

    def step_3():
        return apply([np.linalg.pinv(gram) for gram in grams()], apply(f, gamma))

    for _ in range(20_000):
        before = list(f)
        for mode in range(data.order):
            H = unfoldings(step_3(), mode)
            left = (H @ kron(without(grams(), mode)) @ H.transpose(0, 2, 1)).sum(axis=0)
            right = (H @ unfoldings(apply(all_but(f, mode), gamma), mode).transpose(0, 2, 1)).sum(axis=0)
            f[mode] = np.linalg.solve(left, right @ inverses[mode])
        if max(np.abs(new - old).max() / np.abs(new).max() for old, new in zip(before, f, strict=True)) < 1e-12:
            return f, step_3()
    raise RuntimeError("The Tucker steps did not converge.")


def cp_steps(data, count, eta, epsilon):
    """Find ``count`` terms, strongest first; return [f], (d, rn) a mode, and u(Y_a), (n, d)."""
    whole, norms = data.gamma(eta), data.regularised(epsilon)
    found = [np.empty((0, len(norm))) for norm in norms]
    for _ in range(count):
        Q = [np.eye(len(norm)) - F.T @ F @ norm for F, norm in zip(found, norms, strict=True)]
        gamma = apply([each.T for each in Q], whole)
        f = starting_functions(gamma, norms, [1] * data.order)
        for _ in range(20_000):
            before = f[-1]
            for mode in range(data.order):
                f[mode] = leading_functions(apply(all_but(f, mode), gamma), mode, norms[mode], 1)
            if min(np.abs(f[-1] - before).max(), np.abs(f[-1] + before).max()) < 1e-12 * np.abs(before).max():
                break
        else:
            raise RuntimeError("The CP steps did not converge.")
        found = [np.vstack([F, new @ each.T]) for F, new, each in zip(found, f, Q, strict=True)]
    u = np.column_stack([apply([F[[k]] for F in found], whole).ravel() for k in range(count)])
    ranking = np.argsort(-(u**2).sum(axis=0))
    return [F[ranking] for F in found], u[:, ranking]


def tucker(X, y, X_new, sizes, *, eta, epsilon, **options):
    """Return Σ_i f_k(U_i) g_l(V_i), (n_new, s t), defined up to an invertible map of each mode's functions."""
    data = Coordinates(X, y, **options)
    values = data.evaluate(tucker_steps(data, sizes, eta, epsilon)[0], X_new)
    return np.array([sum(kron([each[i, a] for each in values]) for i in range(data.r)) for a in range(len(X_new))])


def cp(X, y, X_new, count, *, eta, epsilon=np.inf, **options):
    """Return Σ_i f_k(U_i) g_k(V_i), (n_new, d), defined up to each column's sign."""
    data = Coordinates(X, y, **options)
    return np.prod(data.evaluate(cp_steps(data, count, eta, epsilon)[0], X_new), axis=0).sum(axis=0)


def gcv_eta(X, y, *, eta, **options):
    data = Coordinates(X, y, **options)
    inner = data.Delta.reshape(data.n, -1) @ apply(data.G, data.s(eta)).reshape(data.n, -1).T
    traces = np.prod([np.trace(each) for each in data.projections(eta)])
    return ((data.G_Y - inner) ** 2).sum() / (traces - (data.n * data.r) ** data.order) ** 2


def gcv_of_fit(data, fitted, eta, epsilon):
    residual = data.s(eta) - fitted
    traces = np.prod([np.trace(each) for each in data.projections(epsilon)])
    return (residual * apply(data.G, residual)).sum() / data.n / ((data.r * (data.n - 1)) ** data.order - traces) ** 2


def gcv_tucker(X, y, sizes, *, eta, epsilon, **options):
    data = Coordinates(X, y, **options)
    f, H = tucker_steps(data, sizes, eta, epsilon)
    return gcv_of_fit(data, apply([each.T for each in f], H), eta, epsilon)


def gcv_cp(X, y, count, *, eta, epsilon, **options):
    data = Coordinates(X, y, **options)
    f, u = cp_steps(data, count, eta, epsilon)
    fitted = sum(reduce(np.multiply.outer, [u[:, k], *(each[k] for each in f)]) for k in range(count))
    return gcv_of_fit(data, fitted, eta, epsilon)
