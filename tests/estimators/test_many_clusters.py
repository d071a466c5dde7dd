import numpy as np
import pytest
from sklearn.datasets import make_blobs

from lowdim.estimators import ProjectedKMeans


@pytest.mark.parametrize("max_iter", [1, 100])
def test_nearly_every_one_of_many_blobs_is_found(max_iter):
    X, truth = make_blobs(9000, 100, centers=600, cluster_std=0.3, random_state=0)
    model = ProjectedKMeans(600, max_iter=max_iter, random_state=0).fit(X)
    assert len(np.unique(truth * 600 + model.labels_)) <= 606
    np.testing.assert_array_equal(model.labels_, model.transform(X).argmin(axis=1))
