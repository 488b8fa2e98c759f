"""``python -m torchbnp`` and ``torchrun -m torchbnp`` train a model."""

from torchbnp.cli.commands import train

if __name__ == "__main__":
    train()
