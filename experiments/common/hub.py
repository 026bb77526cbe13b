"""Fetches a pretrained model's files from Hugging Face."""

from pathlib import Path

import huggingface_hub

from experiments.common.files import InputError


def download(repository: str, name: str) -> Path:
    """Returns the path of one file of a repository, which is downloaded once."""
    try:
        return Path(huggingface_hub.hf_hub_download(repository, name))
    except Exception as error:  # The hub's and its HTTP client's errors share no type.
        raise InputError(
            f"{repository} is no folder here, and its {name} could not be downloaded "
            f"({type(error).__name__}). Check the name and your connection, or give "
            f"--model a folder that holds {name}."
        ) from error
