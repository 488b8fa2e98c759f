"""Cluster frozen embeddings through a small head. A row's second view is one of its neighbours.

    python -m examples.deep_head --embeddings embeddings.npy

Taking neighbours for views follows Van Gansbeke et al. (2020). Without a file, scikit-learn's digits are used.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import torchbnp as bnp

STEPS = 200
TEMPERATURE = 0.1  # below the default, since embeddings tend to hold many kinds of rows
BATCH = 256
NEIGHBORS = 10


def prepared(embeddings: np.ndarray) -> Tensor:
    """(N, D) unit rows, without the direction that all of them share."""
    rows = nn.functional.normalize(torch.tensor(embeddings, dtype=torch.float32), dim=1)
    return nn.functional.normalize(rows - rows.mean(0), dim=1)


def neighbors_of(rows: Tensor) -> Tensor:
    """The (N, NEIGHBORS) nearest other rows. For millions of rows, use an approximate index instead."""
    count = min(NEIGHBORS + 1, len(rows))
    return torch.cat([(block @ rows.T).topk(count).indices[:, 1:] for block in rows.split(512)])


def train(rows: Tensor, loss: bnp.ClusteringLoss, steps: int = STEPS, seed: int = 0) -> nn.Module:
    """The trained head, in evaluation mode."""
    torch.manual_seed(seed)
    neighbors = neighbors_of(rows)
    head = nn.Sequential(
        nn.Dropout(0.3),  # or the head learns each row's neighbours by heart
        nn.Linear(rows.shape[1], 256),
        nn.BatchNorm1d(256),
        nn.ReLU(),
        nn.Linear(256, 64),
    )
    optimizer = torch.optim.AdamW(head.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps, pct_start=0.1, cycle_momentum=False)

    for _ in range(steps):
        own = torch.randperm(len(rows))[:BATCH]
        others = neighbors[own, torch.randint(neighbors.shape[1], own.shape)]
        codes_a, codes_b = head(rows[torch.cat([own, others])]).chunk(2)
        optimizer.zero_grad()
        loss(codes_a, codes_b).backward()
        optimizer.step()
        schedule.step()
    return head.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--embeddings", type=Path, help="(N, D) rows")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/deep_head"))
    options = parser.parse_args()
    if options.embeddings is None:
        from sklearn.datasets import load_digits

        rows = prepared(load_digits().data)
    else:
        rows = prepared(np.load(options.embeddings))

    loss = bnp.ClusteringLoss(TEMPERATURE, seed=options.seed)
    head = train(rows, loss, options.steps, options.seed)
    options.out.mkdir(parents=True, exist_ok=True)
    codes = head(rows).detach()
    np.save(options.out / "cluster_ids.npy", loss.refit(codes).predict(codes).numpy())
    print(f"{loss.mixture.n_clusters} clusters, written to {options.out}")


if __name__ == "__main__":
    main()
