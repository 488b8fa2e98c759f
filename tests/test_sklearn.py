import pickle

import numpy as np
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.helpers import ari, blobs
from torchbnp.sklearn import DPClustering

EXPECTED = {
    "check_sample_weight_equivalence_on_dense_data": (
        "15 rows of 30 columns are projected on a number of directions that follows the number of rows, "
        "and seeds are drawn by position, so repeated rows reach another local optimum"
    ),
    **dict.fromkeys(
        ["check_estimator_sparse_array", "check_estimator_sparse_matrix"],
        "after fit and predict have passed, these read a classifier's tags from anything that has predict_proba",
    ),
}


def test_scikit_learns_own_checks():
    results = check_estimator(DPClustering(), expected_failed_checks=EXPECTED, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_in_a_pipeline_and_a_grid_search():
    x, y = blobs()
    pipeline = make_pipeline(StandardScaler(), DPClustering(random_state=0))
    search = GridSearchCV(pipeline, {"dpclustering__n_clusters": [2, 3]}, scoring="adjusted_rand_score", cv=2).fit(x, y)
    assert search.best_params_ == {"dpclustering__n_clusters": 3}
    assert ari(y, pipeline.fit_predict(x, dpclustering__sample_weight=np.ones(450))) == 1
    assert pipeline.score_samples(x).shape == (450,)
    streamed = DPClustering().partial_fit(x[:200]).partial_fit(x[200:])
    assert ari(y[200:], streamed.labels_) == 1
    assert streamed.predict_proba(x).shape == (450, 3)


def test_sparse_rows_and_gaps():
    x, y = blobs()
    counts = csr_array(np.random.default_rng(0).poisson(np.eye(3).repeat(40, 1)[y]))
    assert ari(y, DPClustering("multinomial", random_state=0).fit(counts).predict(counts)) == 1
    weighted = TfidfTransformer().fit_transform(counts)
    assert ari(y, DPClustering(n_clusters=3, random_state=0).fit(weighted).predict(weighted)) == 1
    x[::10, 1] = np.nan
    assert ari(y, DPClustering(random_state=0, missing="marginalize").fit_predict(x)) == 1


def test_labels_last_when_a_cluster_goes_and_another_comes():
    x, y = blobs(400, 2, 4)
    estimator = DPClustering(random_state=0).partial_fit(x[y < 3])
    before = estimator.predict(x)
    first, second, _ = estimator.model_.cluster_ids
    estimator.model_.merge_clusters([second, first])
    estimator = pickle.loads(pickle.dumps(estimator)).partial_fit(x[y == 3])
    expected = np.where(y == 3, 3, np.maximum(before, 1))
    assert np.array_equal(estimator.predict(x), expected)
    assert np.array_equal(estimator.predict_proba(x).argmax(1), expected)


def test_a_given_number_of_clusters_holds_when_a_new_kind_arrives():
    x, y = blobs(600, 2, 3)
    x[y == 2] += 100
    estimator = DPClustering(n_clusters=2, random_state=0).partial_fit(x[y < 2]).partial_fit(x[y == 2])
    assert set(estimator.predict(x)) == {0, 1}
    assert ari(y == 2, estimator.predict(x)) == 1
