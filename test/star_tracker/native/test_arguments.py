"""No argument may make a kernel crash, or quietly change its result.

`make test` runs these again under AddressSanitizer and UBSan, which see faults that do not crash.
"""

import math
import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernel_calls import Out, run, valid_calls
from star_tracker.errors import KernelArgumentError
from star_tracker.native import kernels

NAMES = [name for name in dir(kernels) if not name.startswith("_")]
EXTREMES = [math.nan, math.inf, -math.inf, 0.0, -1.0, 1e-300, 1e-40, 3e9, -3e9, 3e38, 1e300, -1e300]
each_kernel = pytest.mark.parametrize("name", NAMES)


def arrays_of(name):
    """The place of each array among the arguments, the array, and whether it is written to."""
    for place, each in enumerate(valid_calls()[name]):
        if isinstance(each, Out | np.ndarray):
            yield place, each.array if isinstance(each, Out) else each, isinstance(each, Out)


def replaced(name, place, value):
    arguments = list(valid_calls()[name])
    arguments[place] = value
    return arguments


def as_bytes(results):
    return [each.tobytes() if isinstance(each, np.ndarray) else each for each in results]


def unaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def strided(array):
    return np.stack([array, array], axis=-1)[..., 0]


def swapped(array):
    return array if array.dtype.names else array.astype(array.dtype.newbyteorder())


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def test_the_sanitized_build_is_loaded_when_it_is_asked_for():
    assert os.environ.get("SANITIZED_KERNELS", "") in kernels.__file__


def test_every_kernel_has_a_valid_call():
    assert sorted(valid_calls()) == NAMES


@each_kernel
@pytest.mark.parametrize("layout", [unaligned, strided, swapped, read_only, np.asfortranarray])
def test_an_input_may_lie_anyhow_and_an_output_may_not(name, layout):
    expected = as_bytes(run(name, valid_calls()[name]))
    for place, array, written in arrays_of(name):
        odd = layout(array)
        if not written:
            assert as_bytes(run(name, replaced(name, place, odd))) == expected
        elif not (odd.flags.carray and odd.dtype.isnative and odd.flags.aligned):
            with pytest.raises(KernelArgumentError):
                run(name, replaced(name, place, odd))


@each_kernel
def test_wrong_types_and_counts_are_refused(name):
    arguments = valid_calls()[name]
    calls = [arguments[:-1], (*arguments, 0)]
    for place in range(len(arguments)):
        calls += [replaced(name, place, wrong) for wrong in (None, "1", [1.0], math.nan, 1j)]
    for place, array, _ in arrays_of(name):
        calls += [
            replaced(name, place, array[None]),
            replaced(name, place, np.zeros(array.shape, "c8")),
        ]
    for call in calls:
        with pytest.raises(KernelArgumentError, match=name):
            run(name, call)


@each_kernel
def test_numbers_of_numpy_s_types_are_numbers(name):
    for place, each in enumerate(valid_calls()[name]):
        if isinstance(each, int | float):
            single = np.float32(each)
            expected = as_bytes(run(name, replaced(name, place, float(single))))
            assert as_bytes(run(name, replaced(name, place, single))) == expected


@each_kernel
@given(data=st.data())
def test_any_lengths_are_refused_or_stay_in_bounds(name, data):
    """One length changes in one array, or in all that share it, which the checks then accept."""
    arrays, arguments = list(arrays_of(name)), list(valid_calls()[name])
    chosen, example, _ = data.draw(st.sampled_from(arrays))
    old = data.draw(st.sampled_from(example.shape))
    new, everywhere = (
        data.draw(st.sampled_from([0, 1, 2, old - 1, old + 1])),
        data.draw(st.booleans()),
    )
    for place, array, written in arrays:
        if (everywhere or place == chosen) and old in array.shape:
            resized = np.resize(array, [new if size == old else size for size in array.shape])
            arguments[place] = Out(resized) if written else resized
    with suppress(KernelArgumentError):
        run(name, arguments)


@each_kernel
@given(data=st.data())
def test_any_values_are_refused_or_give_a_result_that_repeats(name, data):
    arguments = list(valid_calls()[name])
    for place in data.draw(st.sets(st.integers(0, len(arguments) - 1), min_size=1, max_size=2)):
        each, value = arguments[place], data.draw(st.sampled_from(EXTREMES) | st.floats())
        if isinstance(each, Out | np.ndarray):
            array = (each.array if isinstance(each, Out) else each).copy()
            numbers = (array.view(float) if array.dtype.names else array).reshape(-1)
            if numbers.dtype.kind != "f":
                limits = np.iinfo(numbers.dtype)
                value = data.draw(st.integers(limits.min, limits.max) | st.just(limits.max))
            first, step = data.draw(st.integers(0, 7)), data.draw(st.sampled_from([1, 2, 7, 1000]))
            with np.errstate(over="ignore"):
                numbers[first::step] = value
            value = Out(array) if isinstance(each, Out) else array
        arguments[place] = value
    with suppress(KernelArgumentError):
        assert repr(as_bytes(run(name, arguments))) == repr(as_bytes(run(name, arguments)))


@pytest.mark.parametrize("place", range(5))
def test_a_search_of_an_index_of_random_bytes_names_only_stars_that_exist(place):
    arguments = list(valid_calls()["search_triangles"])
    arguments[0], arguments[11] = arguments[0][:3000], 1e6  # fewer stars than the index names
    part = arguments[place]
    noise = np.random.default_rng(place).bytes(part.nbytes)
    arguments[place] = np.frombuffer(noise, part.dtype).reshape(part.shape)
    _, [hit] = run("search_triangles", arguments)
    assert hit["work"] > 0
    assert hit["seeds"][1].max() < 3000
