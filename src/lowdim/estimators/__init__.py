"""scikit-learn estimators that work in the small space."""

from lowdim.estimators._kmeans import ProjectedKMeans
from lowdim.estimators._neighbors import ProjectedNeighbors
from lowdim.estimators._pca import RandomizedPCA
from lowdim.estimators._projection import RandomProjection
from lowdim.estimators._svc import ProjectedSVC

__all__ = [
    "ProjectedKMeans",
    "ProjectedNeighbors",
    "ProjectedSVC",
    "RandomProjection",
    "RandomizedPCA",
]
