"""What the seen cells of a one-hot block say, when the others are missing."""

from torch import Tensor

from torchbnp.families.density import Density


class BlockGapDensity(Density):
    """The chance of any level that the block can still have. Its rows are ``Encoded.possible``."""

    chances: Tensor  # (K, L)

    def __init__(self, chances: Tensor, blocks: list[tuple[int, int]]):
        super().__init__(chances=chances)
        self.blocks = blocks

    def forward(self, rows: Tensor) -> Tensor:
        terms = [(rows[:, start:stop] @ self.chances[:, start:stop].T).log() for start, stop in self.blocks]
        return sum(terms[1:], terms[0])


def conditional_chances(shares: Tensor, chances: Tensor, possible: Tensor, blocks: list[tuple[int, int]]) -> Tensor:
    """Each row's (N, L) chances of the levels, from its (N, K) responsibilities and the components' (K, L) chances."""
    mixed = shares @ chances
    for start, stop in blocks:
        allowed = possible[:, start:stop]
        block = chances[:, start:stop]
        mixed[:, start:stop] = (shares / (allowed @ block.T)) @ block * allowed
    return mixed
