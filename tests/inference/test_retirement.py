import numpy as np
import pytest

import torchbnp as bnp


@pytest.mark.parametrize("weight", [1.0, 0.2])
def test_a_component_lives_while_rows_trickle_in_and_goes_six_half_lives_after_the_last(weight):
    rng, far = np.random.default_rng(0), np.array([[0.0, 30.0]])
    model = bnp.DPMixture(inference=bnp.StreamingVI(half_life=800))

    def feed(rare, batches):
        for _ in range(batches):
            x = np.r_[rng.normal(size=(400 - rare, 2)), far + rng.normal(size=(rare, 2))]
            model.partial_fit(rng.permutation(x), sample_weight=np.full(400, weight))
        return model.component_ids[model.means[:, 1] > 15].tolist()

    known = feed(198, 10)
    assert len(known) == 1
    assert feed(2, 30) == known
    assert feed(0, 11) == known
    assert feed(0, 2) == []
