"""The command ``expgrad``, which is also ``python -m expgrad_jax``."""

import sys


def main() -> int:
    """Runs the command, or says which extra it needs."""
    try:
        from expgrad_jax.command._main import run

        return run(sys.argv[1:])
    except ModuleNotFoundError as error:
        print(
            f"Error: expgrad needs {error.name}, which comes with the extra `learn`: "
            'pip install "expgrad_jax[learn]"',
            file=sys.stderr,
        )
        return 1


if __name__ == "__main__":
    sys.exit(main())
