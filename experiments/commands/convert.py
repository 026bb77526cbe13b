"""The ``convert`` subcommand."""

import zlib
from pathlib import Path

import click

from experiments.cifar.gluon import read_resnet20
from experiments.common import options
from experiments.common.files import save_arrays

AUTHORS_CRC32 = 0x123E953A  # Of the converted weights that the manual's figures used.


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.out
def convert(file: Path, out: Path) -> None:
    """Convert the authors' ResNet20 from FILE, a .params file of MXNet.

    The other commands take the result as --weights.
    """
    weights, path = read_resnet20(file), out / "paper-resnet20.npz"
    save_arrays(path, weights)
    checksum = zlib.crc32(b"".join(array.tobytes() for array in weights.values()))
    verdict = "are" if checksum == AUTHORS_CRC32 else "are not"
    click.echo(f"Wrote {path}. These {verdict} the weights of the manual's figures.")
