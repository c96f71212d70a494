"""What the tests compile is kept in build/, so that a later run compiles only what has changed."""

import hashlib
import os
import pickle
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "build" / "compiled"


def cached(recipe, make):
    """`make()`, unless that is known for this text, which must hold all that it depends on."""
    path = FOLDER / hashlib.sha256(recipe.encode()).hexdigest()
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(make()))
        draft.replace(path)
    return pickle.loads(path.read_bytes())
