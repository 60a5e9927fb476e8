"""The `.eqx` format."""

import hashlib
import json
import pickle

import jax
import numpy as np
import pytest

import jaxres
import surrogates
from jaxres import InputError


def test_version_1_reads_as_it_always_has(pinned):
    assert pinned.sensor_names == ("supply", "delivery", "head")
    controls, faults = np.array([[0.3, 1.2]]), pinned.fault_vector({"leak_b": 0.5})[None]
    readings = jaxres.simulate(pinned, controls, faults).sensors[0]
    np.testing.assert_allclose(readings, [1.156469, 0.774639, 1.511695], rtol=1e-5)
    per_row = jax.jit(lambda: pinned.model_error(controls, faults).per_row)()[0]
    np.testing.assert_allclose(
        np.linalg.norm(per_row, axis=1), [0.0014191, 0.0023443, 0.0009578], rtol=1e-3
    )


def test_saving_loses_nothing(pinned, folder, tmp_path):
    surrogates.save(pinned, tmp_path / "deep" / "copy.eqx")
    copy = jaxres.load(tmp_path / "deep" / "copy.eqx")
    assert jax.tree.structure(copy) == jax.tree.structure(pinned)
    assert all(map(np.array_equal, jax.tree.leaves(copy), jax.tree.leaves(pinned)))
    assert copy.true_model == str((folder / "rig.toml").resolve())


def resealed(whole, change=lambda header: None, numbers=lambda data: data):
    """A file whose checksum is right for content that is wrong."""
    _, text, data = whole.split(b"\n", 2)
    header = json.loads(text)
    change(header)
    body = json.dumps(header).encode() + b"\n" + numbers(data)
    return b"jaxres surrogate 1 %s\n%s" % (hashlib.sha256(body).hexdigest().encode(), body)


DAMAGE = {
    "empty": (lambda whole: b"", "not a surrogate"),
    "a pickle": (lambda whole: pickle.dumps([1]), "not a surrogate"),
    "cut short": (lambda whole: whole[:-4], "damaged: its checksum"),
    "a flipped bit": (lambda w: w[:-9] + bytes([w[-9] ^ 1]) + w[-8:], "damaged: its checksum"),
    "Windows line ends": (lambda whole: whole.replace(b"\n", b"\r\n"), "copied as text"),
    "newer": (lambda whole: whole.replace(b"surrogate 1", b"surrogate 2", 1), "upgrade jaxres"),
    "half a number": (lambda w: resealed(w, numbers=lambda data: data[:-2]), "cannot be read"),
    "NaN": (lambda w: resealed(w, numbers=lambda data: b"\xff" * len(data)), "not a finite"),
    "wider": (lambda w: resealed(w, lambda h: h["recipe"].update(width=13)), "describes"),
    "huge": (lambda w: resealed(w, lambda h: h["recipe"].update(width=10**9)), "recipe.width"),
    "no errors": (lambda w: resealed(w, lambda h: h["accuracy"].clear()), "do not match"),
    "no sensors": (lambda w: resealed(w, lambda h: h.pop("sensors")), "sensors: this is required"),
    "backwards": (lambda w: resealed(w, lambda h: h["controls"][0].update(low=9)), "finite range"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_refused_with_its_cause(kind, folder, tmp_path):
    spoil, cause = DAMAGE[kind]
    path = tmp_path / "bad.eqx"
    path.write_bytes(spoil((folder / "rig.eqx").read_bytes()))
    with pytest.raises(InputError, match=f"bad.eqx: .*{cause}"):
        jaxres.load(path)
