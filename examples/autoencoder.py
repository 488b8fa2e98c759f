"""Train an autoencoder whose codes are pulled toward a mixture, which follows them as they move."""

import torch
from torch import nn

import torchbnp as bnp
from examples.digits import agreement, digits


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    images, labels = digits()
    encoder = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 10))
    decoder = nn.Sequential(nn.Linear(10, 128), nn.GELU(), nn.Linear(128, 64))
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 5e-3)

    def train(epochs: int, mixture: bnp.DPMixture | None = None) -> None:
        for batch in (images[rows] for _ in range(epochs) for rows in torch.randperm(len(images)).split(128)):
            codes = encoder(batch)
            loss = (decoder(codes) - batch).square().mean()
            if mixture is not None:
                loss = loss + 0.003 * mixture.clustering_loss(codes)
                mixture.partial_fit(codes)  # builds no graph, and leaves the loss's graph valid
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    train(40)
    mixture = bnp.DPMixture(inference=bnp.StreamingVI(half_life=4000))
    before = agreement(labels, mixture.fit(encoder(images), "streaming", seed=0).predict(encoder(images)))
    train(20, mixture.fit(encoder(images), seed=0))
    after = agreement(labels, mixture.predict(encoder(images)))
    print(f"ARI before {before:.2f}, after {after:.2f}")
    return before, after


if __name__ == "__main__":
    main()
