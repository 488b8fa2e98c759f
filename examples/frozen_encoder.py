"""Cluster a frozen encoder's output, straight from a DataLoader."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbnp as bnp
from examples.digits import agreement, digits


def main() -> float:
    torch.manual_seed(0)
    images, labels = digits()
    encoder = nn.Sequential(nn.Linear(64, 128), nn.Tanh()).requires_grad_(False)  # stands for a pretrained network
    loader = DataLoader(TensorDataset(images, labels), batch_size=256)
    model = bnp.DPMixture().fit((encoder(batch) for batch, _ in loader), seed=0)
    score = agreement(labels, model.predict(encoder(images)))
    print(f"{model.n_clusters} clusters, ARI {score:.2f}")
    return score


if __name__ == "__main__":
    main()
