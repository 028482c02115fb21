"""Bytewax is installed only on the Pythons that it is built for."""

import importlib.util

FOR_THE_COMMAND = "uv tool install --python 3.12 ."
_FOR_A_PROGRAM = "uv venv --python 3.12 && uv pip install ."


def require_bytewax(user: str, remedy: str = _FOR_A_PROGRAM) -> None:
    if importlib.util.find_spec("bytewax") is None:
        raise ModuleNotFoundError(
            f"{user} needs Bytewax, which runs only on Python 3.11 and 3.12. To get both, run this "
            f"in the ocp-stream checkout: {remedy}",
            name="bytewax",
        )
