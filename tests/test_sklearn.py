import numpy as np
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
    )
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
