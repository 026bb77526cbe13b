"""Command-line options that several subcommands share."""

from pathlib import Path

import click

out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    help="Folder for the numbers, figures and checkpoints.",
)
seed = click.option(
    "--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="Random seed."
)
quick = click.option(
    "--quick", is_flag=True, help="A small run, to see that everything works."
)
cifar = click.option(
    "--data",
    type=click.Path(path_type=Path),
    help="CIFAR-10 as a folder or archive of official .bin batches, or of pictures "
    "under {train,test}/<class>/. By default the official archive is downloaded.",
)
weights = click.option(
    "--weights",
    type=click.Path(path_type=Path),
    help="An .npz file of ResNet20 weights. By default those in the repository.",
)
model = click.option(
    "--model",
    default="timm/resnet18.a1_in1k",
    help="A timm ResNet on Hugging Face, such as timm/resnet50.a1_in1k, or a folder "
    "that holds its model.safetensors.",
)
table = click.option(
    "--data",
    type=click.Path(path_type=Path),
    help="A CSV table of up to 100 MB, with --label. Or two-class data: a .mat or .npz "
    "file with X and Y, or an svmlight file. By default scikit-learn's breast-cancer "
    "data.",
)
label = click.option(
    "--label", metavar="COLUMN", help="A CSV table's column to predict."
)
drop = click.option(
    "--drop",
    metavar="COLUMN",
    multiple=True,
    help="A CSV table's column to leave out. May be repeated.",
)
categories = click.option(
    "--categories",
    metavar="COLUMNS",
    multiple=True,
    help="Columns whose numbers are categories, with commas between them, or `all`.",
)
l1_fraction = click.option(
    "--l1-fraction",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.05,
    help="l1, as a fraction of the value that zeroes every weight.",
)
POSITIVE = click.IntRange(min=1)
