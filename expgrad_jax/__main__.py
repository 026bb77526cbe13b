"""The command ``expgrad``, which is also ``python -m expgrad_jax``."""

import gc
import os
import sys

import jax


def main() -> int:
    """Runs the command, or says which extra it needs."""
    # The steps are small, so XLA runs them fastest in one thread of the CPU.
    os.environ.setdefault("PJRT_NPROC", "1")
    jax.config.update("jax_platforms", os.environ.get("JAX_PLATFORMS") or "cpu")
    gc.freeze()  # The collector need not search the libraries again and again.
    try:
        from expgrad_jax.learner.command._main import run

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
