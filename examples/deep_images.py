"""Cluster images from their pixels, with no labels and no number of clusters.

    python -m examples.deep_images --images images.npy
    torchrun --nproc-per-node 2 -m examples.deep_images --images images.npy
    tensorboard --logdir runs/deep_images

The file holds (N, height, width) or (N, height, width, channels) pixels. Without one, scikit-learn's digits are used.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn import functional

import torchbnp as bnp

SIDE = 28  # pixels, to which images are resized
STEPS = 800
BATCH = 128  # over all ranks
LOG_EVERY = 100  # steps
SHOWN = 2000  # images that are labelled for TensorBoard


def prepared(pixels: np.ndarray) -> Tensor:
    """(N, channels, SIDE, SIDE) images of at most 1."""
    images = torch.tensor(pixels, dtype=torch.float32).reshape(*pixels.shape[:3], -1).permute(0, 3, 1, 2)
    return functional.interpolate(images / images.max(), (SIDE, SIDE), mode="bilinear", antialias=True)


def make_encoder(channels: int) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs, kernel in ((channels, 16, 5), (16, 32, 3), (32, 64, 3)):
        layers.append(nn.Conv2d(inputs, outputs, kernel, stride=2, padding=kernel // 2, bias=False))
        layers += [nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    layers += [nn.Flatten(), nn.Linear(64 * 4 * 4, 128, bias=False), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 64)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def distorted(images: Tensor, noise: Tensor) -> Tensor:
    """Images stretched, sheared, shifted and bent by (N, 2, 19) noise in [-1, 1].

    The clusters ignore whatever differs between two views. So this is the function to adapt: photographs also need
    crops, flips and changes of colour.
    """
    transforms = torch.eye(2, 3) + noise[:, :, :3] * torch.tensor([[0.25, 0.3, 0.15], [0.3, 0.25, 0.15]])
    # Move the points of a coarse grid, and let the pixels between them follow.
    knots = functional.affine_grid(transforms, [len(images), 1, 4, 4], align_corners=True)
    knots = knots.permute(0, 3, 1, 2) + 0.15 * noise[:, :, 3:].unflatten(2, (4, 4))
    grid = functional.interpolate(knots.contiguous(), (SIDE, SIDE), mode="bilinear", align_corners=True)
    return functional.grid_sample(images, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=True)


def batches(n_rows: int, generator: torch.Generator) -> Iterator[Tensor]:
    while True:
        order = torch.randperm(n_rows, generator=generator)
        yield from order.tensor_split(max(1, n_rows // BATCH))


@torch.no_grad()
def codes_of(encoder: nn.Module, images: Tensor) -> Tensor:
    encoder.eval()
    codes = torch.cat([encoder(block) for block in images.split(256)])
    encoder.train()
    return codes


def train(
    images: Tensor,
    loss: bnp.ClusteringLoss,
    steps: int = STEPS,
    seed: int = 0,
    log: Callable[[int, nn.Module, float], None] | None = None,
) -> nn.Module:
    """The trained encoder. Every rank passes all images, and takes its share of each batch."""
    torch.manual_seed(seed)
    generator = torch.Generator().manual_seed(seed)
    encoder = make_encoder(images.shape[1])
    network = encoder
    share = slice(None)
    if dist.is_initialized():
        network = nn.parallel.DistributedDataParallel(encoder)
        share = slice(dist.get_rank(), None, dist.get_world_size())
    optimizer = torch.optim.AdamW(encoder.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps, pct_start=0.1, cycle_momentum=False)

    for step, rows in zip(range(1, steps + 1), batches(len(images), generator), strict=False):
        noise = 2 * torch.rand(2, len(rows), 2, 19, generator=generator) - 1
        views = [distorted(images[rows[share]], own[share]) for own in noise]
        codes_a, codes_b = network(torch.cat(views)).chunk(2)
        value = loss(codes_a, codes_b)
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
        schedule.step()
        if log is not None and (step % LOG_EVERY == 0 or step == steps):
            log(step, encoder, value.item())
    return encoder


def train_and_log(images: Tensor, steps: int, seed: int, out: Path) -> None:
    from torch.utils.tensorboard import SummaryWriter

    loss = bnp.ClusteringLoss(seed=seed)
    shown = images[:: max(1, len(images) // SHOWN)]

    def log(step: int, encoder: nn.Module, value: float) -> None:
        writer.add_scalar("loss", value, step)
        writer.add_scalar("clusters/count", loss.mixture.n_clusters, step)
        ids = loss.predict(codes_of(encoder, shown))
        # A cluster keeps its id, so each of these shows one cluster's history.
        for cluster in ids.unique().tolist():
            writer.add_images(f"clusters/{cluster}", shown[ids == cluster][:24], step)

    with SummaryWriter(out) as writer:
        encoder = train(images, loss, steps, seed, log)
    codes = codes_of(encoder, images)
    ids = loss.refit(codes).predict(codes)  # so far the mixture has seen only distorted images
    np.save(out / "cluster_ids.npy", ids.numpy())
    torch.save(nn.ModuleDict({"encoder": encoder, "loss": loss}).state_dict(), out / "state.pt")
    print(f"{loss.mixture.n_clusters} clusters, written to {out}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--images", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/deep_images"))
    options = parser.parse_args()
    if options.images is None:
        from sklearn.datasets import load_digits

        images = prepared(load_digits().images)
    else:
        images = prepared(np.load(options.images))

    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    if os.environ.get("RANK", "0") == "0":
        train_and_log(images, options.steps, options.seed, options.out)
    else:
        train(images, bnp.ClusteringLoss(), options.steps, options.seed)
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
