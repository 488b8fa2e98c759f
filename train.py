"""Train a model: ``python train.py data.path=FILE``. See docs/configuration.md."""

from torchbnp.cli.commands import train

if __name__ == "__main__":
    train()
