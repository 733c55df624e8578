"""The names in a saved fit are a promise. These tests fail when a change to the code alters one.

``python -m tests.io.test_saving_schema`` adds new names to the record. None is ever taken out.
"""

import dataclasses
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import spdegmrf as sg
from spdegmrf.io.saving.outside import Types
from spdegmrf.io.saving.schema import SCHEMA
from spdegmrf.io.saving.values import BUILDERS
from spdegmrf.model.family import NAMES
from spdegmrf.model.terms import shorthands
from tests.io.saved import catalogue
from tests.io.saved.editing import document

RECORD = Path(__file__).parent / "saved" / "names.txt"
#: Entries whose own keys are the user's names.
BY_NAME = {
    *("terms", "family_terms", "rasters", "others", "columns", "levels", "transforms"),
    *("effects", "predictions", "nodes", "acceptance"),
}


def entries(node, path):
    """The path of every entry in a section, down to the tagged values."""
    if isinstance(node, list) and node:
        for item in node:
            yield from entries(item, f"{path}[]")
    elif isinstance(node, dict) and node and not any(key.startswith("@") for key in node):
        for key, item in node.items():
            yield from entries(item, f"{path}.{'*' if path.split('.')[-1] in BY_NAME else key}")
    else:
        yield path.rstrip("[].*")  # Whether a list is empty depends on the fit.


def names(folder):
    found = {f"kind {kind}" for kind in BUILDERS}
    found |= {" ".join(["type", stored.name, name]) for stored in SCHEMA for name in stored.listed}
    found |= {f"type {stored.name}" for stored in SCHEMA}
    cases = "blocks events families formulas recorded sampled shared structures"
    for name in cases.split():
        saved = document(catalogue.CASES[name][0]().save(folder / "model.fit"))
        found |= {f"entry {path}" for k in ("model", "results") for path in entries(saved[k], k)}
    return found


@pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")
def test_the_stored_names_are_those_on_record(tmp_path):
    found, recorded = names(tmp_path), set(RECORD.read_text().splitlines())
    assert not recorded - found, "Files hold these names, so they must stay."
    assert not found - recorded, "Record these: python -m tests.io.test_saving_schema"


@pytest.mark.parametrize("stored", SCHEMA, ids=lambda stored: stored.name)
def test_the_schema_lists_every_field_of_a_class(stored):
    assert set(stored.held) == {name for name, attribute in stored.listed.items() if attribute}


def test_the_schema_lists_every_term_family_and_prior():
    makers = [*shorthands().values(), *NAMES.values(), *vars(sg.priors).values()]
    classes = [getattr(maker, "func", maker) for maker in makers]
    own = [c for c in classes if dataclasses.is_dataclass(c) and c.__module__[:9] == "spdegmrf."]
    assert len(own) > 40 and not [cls for cls in own if Types().of(cls).outside]


#: What a file leaves out on purpose: where the work runs, and hints for the next iteration.
NOT_SAVED = {"system", "workers", "rules"}


def differences(a, b, place):
    """The places in two records, or in anything that they hold, at which they differ."""
    if dataclasses.is_dataclass(a) and type(a) is type(b):
        for name in {field.name for field in dataclasses.fields(a)} - NOT_SAVED:
            yield from differences(getattr(a, name), getattr(b, name), f"{place}.{name}")
    elif isinstance(a, dict) and isinstance(b, dict) and list(a) == list(b):
        for key in a:
            yield from differences(a[key], b[key], f"{place}[{key}]")
    elif isinstance(a, tuple | list) and isinstance(b, tuple | list) and len(a) == len(b):
        for k, pair in enumerate(zip(a, b, strict=True)):
            yield from differences(*pair, f"{place}[{k}]")
    elif not same(a, b):
        yield place


def same(a, b):
    if isinstance(a, pd.DataFrame | pd.Series | pd.Index):
        return a.equals(b)
    if sp.issparse(a):
        return (a != b).nnz == 0
    if isinstance(a, np.ndarray | float) and np.asarray(a).dtype.kind == "f":
        return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, equal_nan=True)
    return np.array_equal(a, b)


@pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")
@pytest.mark.parametrize(
    "name", ["blocks", "events", "families", "formulas", "gaps", "sampled", "shared", "structures"]
)
def test_every_field_of_a_fit_comes_back(name, tmp_path):
    """A new field of the model's or the posterior's records needs an entry in its section."""
    fit = catalogue.CASES[name][0]()
    loaded = sg.load(fit.save(tmp_path / "model.fit"), threads=1)
    assert list(differences(fit.state, loaded.state, "state")) == []
    assert list(differences(fit.diagnostics, loaded.diagnostics, "diagnostics")) == []


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        lines = names(Path(temporary)) | set(RECORD.read_text().splitlines())
    RECORD.write_text("".join(f"{line}\n" for line in sorted(lines)))
