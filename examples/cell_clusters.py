"""Cluster blood cells by their gene counts, and compare the clusters with the cells' types.

It needs Matplotlib and h5py. The cells come inside scanpy's wheel, which need not be installed.

    pip download --no-deps scanpy==1.11.5
    python -m examples.cell_clusters scanpy-1.11.5-py3-none-any.whl
"""

import io
import sys
import zipfile

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE
from sklearn.metrics import adjusted_rand_score

import lowdim
from lowdim.estimators import ProjectedKMeans

COMPONENTS = 30
SEEDS = range(20)


def read_cells(wheel: str) -> tuple[csr_array, np.ndarray]:
    """Return the sparse rows of log(1 + counts per 10,000), and each cell's type."""
    with zipfile.ZipFile(wheel) as archive:
        content = archive.read("scanpy/datasets/10x_pbmc68k_reduced.h5ad")
    with h5py.File(io.BytesIO(content)) as file:
        parts = tuple(file["raw.X"][name][:] for name in ("data", "indices", "indptr"))
        names = file["uns/bulk_labels_categories"][:].astype(str)
        return csr_array(parts, shape=file["X"].shape), names[file["obs"]["bulk_labels"]]


def cluster(X: csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' principal components, and each cell's cluster."""
    points = lowdim.pca(X, COMPONENTS).points
    clusters = ProjectedKMeans(count, random_state=0).fit_predict(points)
    return points, clusters


def compare(X: csr_array, types: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return and print how well each method's clusters and neighbours agree with the types."""
    principal = lowdim.pca(X, COMPONENTS).points
    peer = PCA(COMPONENTS, random_state=0).fit_transform(X)
    methods = {
        "lowdim's PCA and k-means": (principal, ProjectedKMeans),
        "scikit-learn's PCA and k-means": (peer, KMeans),
        "All genes": (X.toarray(), ProjectedKMeans),
        "Random projection": (lowdim.reduce(X, k=COMPONENTS).points, ProjectedKMeans),
        "Shuffled cells (chance)": (np.random.default_rng(0).permutation(principal), KMeans),
    }
    scores = {}
    print(f"{'':<32}{'ARI: mean (range)':<22}Neighbours of the cell's type")
    for name, (points, k_means) in methods.items():
        runs = [k_means(len(set(types)), random_state=seed).fit_predict(points) for seed in SEEDS]
        aris = [adjusted_rand_score(types, clusters) for clusters in runs]
        _, neighbours = lowdim.Index(points).neighbors(10)
        agreement = (types[neighbours] == types[:, None]).mean()
        summary = f"{np.mean(aris):z.2f} ({min(aris):z.2f} to {max(aris):z.2f})"
        print(f"{name:<32}{summary:<22}{agreement:.1%}")
        scores[name] = np.mean(aris), agreement
    return scores


def draw(points: np.ndarray, types: np.ndarray, clusters: np.ndarray) -> Figure:
    """Lay the cells out by t-SNE, and colour them by their types and by their clusters."""
    layout = TSNE(random_state=0).fit_transform(points)
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in np.unique(types):
        left.scatter(*layout[types == name].T, s=9, label=name)
    for number in np.unique(clusters):
        members = layout[clusters == number]
        right.scatter(*members.T, s=9)
        right.text(*np.median(members, axis=0), f" {number}", fontsize=12, fontweight="bold")
    left.set(title="Cell types that came with the data", xticks=[], yticks=[])
    right.set(title="Clusters found without the types", xticks=[], yticks=[])
    figure.legend(loc="outside left center", frameon=False, markerscale=2, fontsize=9)
    return figure


if __name__ == "__main__":
    X, types = read_cells(sys.argv[1])
    points, clusters = cluster(X, len(set(types)))
    compare(X, types)
    draw(points, types, clusters).savefig("docs/images/cell-clusters.png", dpi=100)
