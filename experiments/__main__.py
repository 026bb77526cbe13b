"""The command line: ``python -m experiments``."""

import importlib
import io
import sys

try:
    import click
except ModuleNotFoundError:
    sys.exit('Error: the experiments need their extra: pip install ".[experiments]"')

from experiments.common.files import InputError

GROUPS = {
    "The paper's studies": {
        "logistic": "Run the paper's online logistic regression.",
        "multitask": "Run the paper's online multitask learning.",
        "cem": "Run the paper's study of contrastive explanations.",
        "explain": "Show the paper's two kinds of explanation on a picture.",
        "regularisers": "Draw the paper's Figure 1.",
        "convert": "Convert the authors' ResNet20 from MXNet's format.",
        "train": "Train the ResNet20 on CIFAR-10.",
    },
    "Try the library": {
        "sparse": "Choose the columns of a table that predict a label.",
        "region": "Show which part of a photo carries its label.",
        "counterfactual": "Say what would alter the class of a table's rows.",
    },
    "Benchmarks": {
        "bench": "Time a step beside Adam's.",
        "tpu": "Compile for a TPU, and estimate a step beside Adam's.",
        "compare": "Race the solvers and their peers to an optimum.",
        "concave": "Fit MCP and SCAD, beside skglm and the lasso.",
        "streams": "Set `ada_exp` beside its peers, for loss and speed.",
        "tables": "Set the learner beside LogisticRegression and Ridge.",
        "learner": "Set `expgrad learn` beside Vowpal Wabbit, for loss and speed.",
        "recipes": "Set `proximal` beside the other ways to apply a penalty.",
        "prune": "Train sparse networks, beside magnitude pruning.",
        "shrink": "Cut neurons, heads and channels out, beside Torch-Pruning.",
        "lora": "Fine-tune with a change of low rank, beside LoRA.",
        "survey": "Measure the default explanations on CIFAR-10.",
        "regions": "Score the regions of a folder of photos.",
        "dice": "Compare the counterfactuals with DiCE's.",
    },
}
SUBCOMMANDS = [name for group in GROUPS.values() for name in group]


class Subcommands(click.Group):
    """Imports a subcommand only to run it, since each has heavy dependencies."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUBCOMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in SUBCOMMANDS:
            return None
        return getattr(importlib.import_module(f"experiments.commands.{name}"), name)

    def format_commands(self, ctx: click.Context, to: click.HelpFormatter) -> None:
        for title, group in GROUPS.items():
            with to.section(title):
                to.write_dl(list(group.items()))


@click.group(
    cls=Subcommands,
    context_settings={"show_default": True, "help_option_names": ["-h", "--help"]},
)
def cli() -> None:
    """Experiments and benchmarks of expgrad_jax."""


def main(arguments: list[str] | None = None) -> int:
    """Runs a subcommand, and reports a fault in its input on one line."""
    # Windows redirects output in a code page that lacks "→", and many names of columns.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        return cli(arguments, "python -m experiments", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        cause, status = error.format_message(), error.exit_code
    except ModuleNotFoundError as error:
        cause, status = f'{error}; run pip install ".[experiments]".', 1
    except (InputError, OSError) as error:
        cause, status = str(error), 1
    except click.Abort:
        cause, status = "interrupted.", 130
    click.echo(f"Error: {' '.join(cause.split())}", err=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
