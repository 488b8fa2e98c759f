"""Flag novel rows on a stream: score each batch before learning from it."""

import torchbnp as bnp
from examples.digits import digits


def main() -> tuple[float, float]:
    images, labels = digits()
    familiar = images[labels != 4]
    model = bnp.DPMixture().fit(familiar[::2], seed=0)
    rates = []
    for name, batch in (("familiar digits", familiar[1::2]), ("the first fours", images[labels == 4])):
        rates.append(float((model.novelty(batch) > 0.95).float().mean()))
        model.partial_fit(batch)
        print(f"{name}: {rates[-1]:.0%} flagged")
    return rates[0], rates[1]


if __name__ == "__main__":
    main()
