"""The problems that the benchmarks share, and one measure of accuracy for all solvers."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
import torch
from sklearn import datasets
from torch import Tensor


def gaussian(n: int, m: int, k: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """n problems A = EᵀE, B = EᵀG with standard normal E (2m×m) and G, in float64."""
    generator = torch.Generator().manual_seed(seed)
    A, B = torch.empty(n, m, m, dtype=torch.float64), torch.empty(n, m, k, dtype=torch.float64)
    for a, b in zip(A.split(4096), B.split(4096), strict=True):
        data = torch.randn(len(a), 2 * m, m + k, dtype=torch.float64, generator=generator)
        E, G = data.split([m, k], dim=-1)
        torch.bmm(E.mT, E, out=a)
        torch.bmm(E.mT, G, out=b)
    return A, B


def real_data(name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of scikit-learn's data sets, unscaled, with one-hot targets."""
    X, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    return X, np.eye(labels.max() + 1)[labels]


def size(A: Tensor, B: Tensor) -> Tensor:
    """What the library divides ‖R‖ by to get the relative residual."""
    m, k = B.shape[-2:]
    mean = A.diagonal(dim1=-2, dim2=-1).mean(-1)
    width = (torch.linalg.matrix_norm(A).square() / m - mean.square()).sqrt()
    return width * k**0.5 + torch.linalg.matrix_norm(B)


def residual(A: Tensor, B: Tensor, W: Tensor) -> Tensor:
    G = A @ W - B
    overlap = W.mT @ G
    return torch.linalg.matrix_norm(G - W @ (overlap + overlap.mT) / 2) / size(A, B)


def objective(A: Tensor, B: Tensor, W: Tensor) -> Tensor:
    return (W * (A @ W - 2 * B)).sum((-2, -1))


def neighbour_graph(m: int, dimensions: int, bandwidth: float, seed: int, outliers: float = 0.0):
    """The Laplacian of ten neighbours in a Gaussian cloud, with Gaussian weights.

    The bandwidth is a share of the median distance. A share of `outliers` lie 5 times as far out.
    """
    random = np.random.default_rng(seed)
    points = random.normal(size=(m, dimensions))
    points[random.random(m) < outliers] *= 5
    distances, others = (Z[:, 1:] for Z in scipy.spatial.KDTree(points).query(points, 11))
    weights = np.exp(-((distances / (bandwidth * np.median(distances))) ** 2) / 2)
    edges = np.repeat(np.arange(m), 10), others.ravel()
    S = scipy.sparse.csr_matrix((weights.ravel(), edges), (m, m))
    return scipy.sparse.csgraph.laplacian(S.maximum(S.T)).tocsr()


def labels(m: int, k: int, size: float) -> np.ndarray:
    """A B that marks five nodes for each column."""
    B = np.zeros((m, k))
    B[np.arange(5 * k), np.arange(5 * k) % k] = size
    return B


def word_counts(n: int, m: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Documents of very uneven length, of which some are repeated, and two classes."""
    random = np.random.default_rng(seed)
    lengths, frequencies = random.lognormal(0, 1.2, (n, 1)), 12 / np.arange(1, m + 1)
    X = random.poisson(lengths * frequencies * random.gamma(0.3, 3, (n, m))).astype(float)
    X[n - n // 20 :] = X[: n // 20]
    return X, np.eye(2)[random.integers(2, size=n)]
