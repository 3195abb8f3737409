"""A small capture, and independent writers for the ways in which people save one."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch


def _as_matlab(value):
    """The array that MATLAB would hold: two axes or more, no trailing ones, and doubles for integers."""
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array.astype(float) if array.dtype.kind == "i" else array


def _matlab_variables(keys):
    return {
        name: _matlab_variables(x) if isinstance(x, dict) else x if isinstance(x, str) else _as_matlab(x)
        for name, x in keys.items()
    }


def _write_group(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            kind, item = "struct", group.create_group(name)
            _write_group(item, value)
        else:
            if isinstance(value, str):
                kind, value = "char", np.array([[ord(letter) for letter in value]], np.uint16)
            elif value.dtype == bool:
                kind, value = "logical", value.astype(np.uint8)
            else:
                kind = "single" if value.real.dtype == np.float32 else "double"
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            item = group.create_dataset(name, data=value.T, compression="gzip" if value.size > 50 else None)
        item.attrs["MATLAB_class"] = np.bytes_(kind)


def _save_v73(path, keys):
    with h5py.File(path, "w", userblock_size=512) as file:
        _write_group(file, _matlab_variables(keys))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")


def _save_plain(path, keys):
    with h5py.File(path, "w") as file:
        for name, value in keys.items():
            if isinstance(value, dict):
                file.create_group(name).update(value)
            else:
                file[name] = value


_WRITERS = {
    "plain.npz": lambda path, keys: np.savez(path, **keys),
    "compressed.npz": lambda path, keys: np.savez_compressed(path, **keys),
    "v6.mat": lambda path, keys: scipy.io.savemat(path, _matlab_variables(keys)),
    "v7.mat": lambda path, keys: scipy.io.savemat(path, _matlab_variables(keys), do_compression=True),
    "v73.mat": _save_v73,
    "plain.h5": _save_plain,
}


@pytest.fixture(scope="session")
def save_as(tmp_path_factory):
    """`save_as(kind, keys)` writes a file in a new folder, and leaves out the keys that are None."""

    def save(kind, keys):
        path = tmp_path_factory.mktemp("saved") / kind
        _WRITERS[kind](path, {name: value for name, value in keys.items() if value is not None})
        return path

    return save


@pytest.fixture(scope="session", params=list(_WRITERS))
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def capture():
    """`capture(frames, subcarriers, symbols, array_shape)` gives the keys of a valid file."""

    def make(frames=3, subcarriers=15, symbols=4, array_shape=(3, 2)):
        rng = np.random.default_rng(1)
        shape = (frames, subcarriers, symbols, array_shape[0] * array_shape[1])
        y = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
        pilots = np.zeros(shape[:3], np.complex64)
        pilots[:, ::4] = np.exp(2j * np.pi * rng.random(pilots[:, ::4].shape))
        data_mask = pilots[0] == 0
        data_mask[-1] = False
        return {
            "y": y,
            "pilots": pilots,
            "data_mask": data_mask,
            "modulation": "16qam",
            "subcarrier_spacing": 30e3,
            "carrier_frequency": 3.5e9,
            "array_shape": np.array(array_shape),
            "ue_position": rng.normal(size=(frames, 3)),
        }

    return make


@pytest.fixture(scope="session")
def assert_same_frames():
    def check(found, expected, tolerance=0.0):
        assert (found.geometry, found.modulation) == (expected.geometry, expected.modulation)
        for name in ("y", "pilots", "data_mask", "ue_position", "bs_position"):
            torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=tolerance)

    return check
