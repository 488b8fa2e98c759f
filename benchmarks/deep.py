"""ClusteringLoss in its two examples: MNIST from pixels, on one rank and on two, and a head on frozen embeddings.

"As trained" is the ARI of the mixture that training left, and "refitted" that after ``loss.refit`` on the rows' codes.
"""

import hashlib
import statistics
import time

import safetensors.torch
from sklearn.metrics import adjusted_rand_score

import torchbnp as bnp
from benchmarks.common import SEEDS, arguments, header, load, row
from benchmarks.harness.ranks import on_ranks
from examples import deep_head, deep_images

EMBEDDINGS = ("encoders/flowers_clip", "encoders/pets_clip", "embeddings/banking77")
COLUMNS = ("ARI as trained", "ARI refitted", "clusters", "CPU seconds")


def scores(loss, codes, truth, started):
    as_trained = adjusted_rand_score(truth, loss.predict(codes)) if loss.mixture.n_seen else None
    refitted = adjusted_rand_score(truth, loss.refit(codes).predict(codes))
    return as_trained, refitted, loss.mixture.n_clusters, time.process_time() - started


def from_pixels(folder, loss, seed):
    data = load(folder, "mnist_pixels_12k")
    started = time.process_time()
    images = deep_images.prepared(data["X"].reshape(-1, 28, 28))
    encoder = deep_images.train(images, loss, seed=seed)
    return deep_images.codes_of(encoder, images), data["y"], started


def pixels(folder, seeds=SEEDS, *, with_clusters=True):
    header("positives", "seed", *COLUMNS)
    for seed in seeds:
        # In evaluation mode the loss never gets a mixture, which leaves the other view as the only positive.
        loss = bnp.ClusteringLoss(seed=seed).train(with_clusters)
        row("all" if with_clusters else "the other view", seed, *scores(loss, *from_pixels(folder, loss, seed)))


def other_view(folder, seeds=SEEDS):
    pixels(folder, seeds, with_clusters=False)


def _on_rank(rank, group, folder, seed):
    loss = bnp.ClusteringLoss(seed=seed, process_group=group)
    trained = from_pixels(folder, loss, seed)
    digest = hashlib.sha256(safetensors.torch.save(loss.state_dict())).hexdigest()
    return digest, scores(loss, *trained)


def ranks(folder, seeds=SEEDS):
    header("seed", "rank", "same state as rank 0", *COLUMNS)
    for seed in seeds:
        results = on_ranks(2, _on_rank, folder, seed, timeout=1200)
        for rank, (digest, own) in enumerate(results):
            row(seed, rank, digest == results[0][0], *own)


def head(folder, seeds=SEEDS):
    header("set", "seed", "ARI without a head", *COLUMNS)
    gains = []
    for name in EMBEDDINGS:
        data = load(folder, name)
        x = data["X"].astype("float32")
        for seed in seeds:
            without = adjusted_rand_score(data["y"], bnp.DPMixture().fit_predict(x, seed=seed))
            started = time.process_time()
            rows = deep_head.prepared(x)
            loss = bnp.ClusteringLoss(deep_head.TEMPERATURE, seed=seed)
            codes = deep_head.train(rows, loss, seed=seed)(rows).detach()
            results = scores(loss, codes, data["y"], started)
            row(name, seed, without, *results)
            gains.append(results[1] - without)
    print(f"\nMean gain in ARI, refitted: {statistics.mean(gains):+.3f}")


PARTS = {part.__name__: part for part in (pixels, other_view, ranks, head)}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS))
    for name in options.only:
        PARTS[name](options.data)
