"""The contract of every linear sketch, and then what is particular to each."""

import copy
import pickle
import struct
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lowdim
from lowdim._core.keys import hash_keys
from tests import reference

MAKERS = {
    "count-min": lambda **options: lowdim.CountMin(0.05, **options),
    "count-sketch": lambda **options: lowdim.CountSketch(0.1, **options),
    "norm": lambda **options: lowdim.NormSketch(0.1, **options),
    "heavy": lambda **options: lowdim.HeavyHitters(0.5, **options),
}
KEY = st.text(max_size=40) | st.binary(max_size=5) | st.integers(-(2**63), 2**64 - 1)


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def filled(sketch, keys, weights=1):
    sketch.update(keys, weights)
    return sketch


@given(key=KEY)
def test_keys_hash_as_defined(kernels, key):
    if isinstance(key, int):
        expected = xxhash.xxh64_intdigest(struct.pack("<Q", key % 2**64), 1 + (key < 0))
        assert hash_keys(np.array([key]))[0] == expected
    else:
        expected = xxhash.xxh64_intdigest(key.encode() if isinstance(key, str) else key)
    assert hash_keys(key).tolist() == [expected]


def test_counters_are_as_defined(kernels, rng):
    keys = rng.integers(99, size=1500)
    weights = rng.integers(-9, 9, 1500)
    expected = np.zeros((3, 50), int)
    for row, salt in zip(
        expected, reference.stream(reference.key_for(4, 15), 0, 3, "<u8"), strict=True
    ):
        mixed = reference.mix(hash_keys(keys) + salt)
        np.add.at(row, (mixed >> 32) * 50 >> 32, weights * (1 - 2 * (mixed & 1).astype(int)))
    sketch = filled(lowdim.CountSketch(width=50, depth=3, seed=4), keys, weights)
    np.testing.assert_array_equal(sketch._table(), expected)


@given(updates=st.lists(st.tuples(KEY, st.integers(-(2**50), 2**50))), data=st.data())
def test_any_split_order_or_merge_is_equal(make, updates, data):
    def of(part):
        return filled(make(), [key for key, _ in part], [weight for _, weight in part])

    shuffled = data.draw(st.permutations(updates))
    cut = data.draw(st.integers(0, len(updates)))
    assert sum([of(shuffled[:cut]), of(shuffled[cut:])]) == of(updates)
    assert of(updates) - of(shuffled) == make()
    assert filled(of(updates), [key for key, _ in updates], [-w for _, w in updates]) == make()


def test_every_container(kernels, make):
    words = ["", "naïve", "a" * 50, "naïve"]
    numbers = [3, 100, -7, 3]
    for keys in (
        tuple(words),
        iter(words),
        np.array(words),
        np.array(words, object),
        np.array(words, "T"),
        pd.Series(words),
        pd.Series(words, dtype="category"),
        pd.Index(words),
        Counter(words),
        pa.array(["x", *words])[1:],
        pa.chunked_array([words[:1], words[1:]], pa.large_string()),
        pa.array(words).dictionary_encode(),
        [word.encode() for word in words],
    ):
        assert filled(make(), keys) == filled(make(), words)
    for keys in (
        np.int8(numbers),
        np.array(numbers, ">i4"),
        pd.Series(numbers, dtype="Int16"),
        pa.array(numbers),
        list(np.int64(numbers)),
    ):
        assert filled(make(), keys) == filled(make(), numbers)
    assert filled(make(), numbers) != filled(make(), list(map(str, numbers)))
    assert filled(make(), "ab") == filled(make(), ["ab"])
    assert filled(make(), "ab") != filled(make(), ["a", "b"])
    assert filled(make(), []) == make()


@pytest.mark.parametrize(
    ("keys", "weights", "message"),
    [
        (["a", None], 1, "Key 1 is missing"),
        (pd.Series(["a", None]), 1, "Key 1 is missing"),
        (pa.array([1, None]), 1, "Key 1 is missing"),
        (["a", 1.0], 1, "float"),
        (np.ones(2), 1, "float"),
        ([True], 1, "bool"),
        ([2**64], 1, "64-bit"),
        (["a", "b"], [1, np.nan], "Weight 1 is nan"),
        (["a", "b"], [1, None], "Weight 1"),
        (["a", "b"], [1], "lengths must match"),
        (iter("abc" * 9), [1] * 26, "lengths must match"),
        (["a"] * 30 + [None], 1, "Key 30"),
        ("a", 2**63, "64 bits"),
        (["a", "b"], [1, 2**63], "64 bits"),
        ("old", 2**63 - 5, "64 bits"),
        (["a"] * 4, 2**62, "64 bits"),
    ],
)
def test_a_bad_batch_changes_nothing(make, monkeypatch, keys, weights, message):
    monkeypatch.setattr("lowdim._core.keys.BATCH_KEYS", 16)
    sketch = filled(make(), "old", 9)
    with pytest.raises((TypeError, ValueError), match=message):
        sketch.update(copy.copy(keys), weights)
    assert sketch == filled(make(), "old", 9)


def test_large_totals_are_exact(make):
    sketch = filled(make(), ["a", "a", "a", "a"], [2**62, 2**62, -(2**62), 2**32 + 1])
    if hasattr(sketch, "estimate"):
        assert sketch.estimate("a") == 2**62 + 2**32 + 1
    with pytest.raises(OverflowError):
        sketch + sketch
    assert sketch - sketch == make()


def test_fractions_are_not_rounded_and_all_is_saved(make, tmp_path):
    sketch = filled(filled(make(), "a", 2), ["a", "a"], [0.25, 0.5])
    if hasattr(sketch, "estimate"):
        assert not np.signbit(sketch.estimate(list("bcdefghij"))).any()
    assert sketch.dot(sketch) == 2.75**2
    assert sketch.nbytes == 2 * make().nbytes
    sketch.save(tmp_path / "s")
    for twin in (lowdim.load(tmp_path / "s"), pickle.loads(pickle.dumps(sketch)), sketch + make()):
        assert twin == sketch
        assert filled(twin, "b") != sketch


def test_unlike_sketches_name_the_field(make):
    with pytest.raises(ValueError, match=r"seed \(0 and 1\)"):
        make() + make(seed=1)
    with pytest.raises(ValueError, match="width|kind"):
        make() - lowdim.CountMin(width=3, depth=5)


@pytest.mark.parametrize(
    "kind", [lowdim.CountMin, lowdim.CountSketch, lowdim.NormSketch, lowdim.HeavyHitters]
)
def test_too_small_an_error_is_refused(kind):
    with pytest.raises(ValueError, match="memory"):
        kind(1e-13)


def test_sizes_follow_the_laws():
    norm_sketch = lowdim.NormSketch(0.1, delta=0.2)
    assert norm_sketch.width == 278
    assert norm_sketch.depth == 1
    sketch = lowdim.CountSketch(0.01, delta=1e-4)
    assert stats.binom.sf(sketch.depth // 2, sketch.depth, 1e4 / sketch.width) == pytest.approx(
        1e-4, rel=1e-3
    )
    assert sketch.eps == pytest.approx(0.01, rel=1e-4)


def streams(rng):
    keys = np.arange(3000)
    noise = rng.integers(1, 99, 3000)
    yield rng.zipf(1.3, 20_000), np.ones(20_000, int)
    yield rng.integers(2**62, size=3000), noise
    yield keys[:90], np.ones(90, int)
    yield np.tile(keys, 2), np.append(noise + (keys < 25), -noise)


def failure_counts(rng, scale=1):
    for keys, weights in streams(rng):
        totals = pd.Series(weights).groupby(keys).sum()
        key = totals.index[0]
        total = totals.iloc[0]
        norm = np.linalg.norm(totals)
        failures = np.zeros(3)
        for seed in range(150):
            low, signed, size = (
                filled(kind(eps * scale, delta=0.05, seed=seed), keys, weights)
                for kind, eps in (
                    (lowdim.CountMin, 0.02),
                    (lowdim.CountSketch, 0.1),
                    (lowdim.NormSketch, 0.1),
                )
            )
            failures += [
                not 0 <= low.estimate(key) - total <= 0.02 * totals.sum(),
                abs(signed.estimate(key) - total) > 0.1 * norm,
                abs(size.norm() - norm) > 0.1 * norm,
            ]
        yield failures


def test_failures_are_no_more_frequent_than_delta(rng):
    allowed = stats.binom.isf(1e-6, 150, 0.05)
    assert np.max(list(failure_counts(rng))) <= allowed
    assert (np.max(list(failure_counts(rng, scale=9.5)), axis=0) > allowed).all()


def test_large_batches_split_between_threads_count_the_same(rng, monkeypatch):
    keys = rng.integers(-99, 99, 70_001)
    weights = rng.integers(-9, 9, 70_001)
    found = []
    for threads in "13":
        monkeypatch.setenv("LOWDIM_THREADS", threads)
        found.append(filled(filled(lowdim.CountSketch(0.1), keys, weights), keys.tolist()))
    assert found[0] == found[1]
    assert found[0].estimate(5) == (weights + 1)[keys == 5].sum()


def test_count_min_says_when_its_bound_is_void():
    sketch = filled(lowdim.CountMin(), ["a", "b"], [300, -1])
    with pytest.warns(UserWarning, match="void"):
        assert sketch.error_bound == np.inf
    assert filled(sketch, "b").error_bound == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("heavy_share", [0.05, 0.5, 0.99])
def test_heavy_hitters_at_the_threshold(rng, heavy_share):
    """Keys just above it and just below half of it, in noise that takes the rest of the norm."""
    failures = 0
    count = max(1, int(heavy_share * 25 / 1.25))
    for seed in range(12):
        keys = [f"{seed}-{rng.bytes(14).hex()}" for _ in range(2 * count)]
        weights = np.repeat([2001, 999], count) * rng.choice([-1, 1], 2 * count)
        sketch = filled(lowdim.HeavyHitters(0.2, seed=seed), keys, weights)
        sketch.update(np.arange(10**8 - int(weights @ weights))[:: 50**2], 50)
        failures += {key for key, _ in sketch.top()} != set(keys[:count])
    assert failures <= stats.binom.isf(1e-4, 12, 0.01)


def test_heavy_hitters_name_what_changed(kernels, rng):
    common = rng.zipf(1.2, 50_000)
    long_key = "https://example.org/" + "é" * 40
    changes = {long_key: 900, b"\xff\xfe": -800, -5: 700, 2**64 - 1: -600, "": 500, "5": 400.5}
    today, yesterday = (filled(lowdim.HeavyHitters(0.2), common) for _ in range(2))
    found = (filled(today, changes) - yesterday).top()
    assert found == [
        ("https://example.org/éé\N{HORIZONTAL ELLIPSIS}", 900),
        *list(changes.items())[1:],
    ]
    assert (yesterday - yesterday).top() == []


def test_the_commands(cli, here):
    (here / "today.log").write_bytes(
        b"home\r\n" * 50 + b"caf\xe9\n" * 30 + b"\n" * 20 + b"\x1b[2J\n" * 9
    )
    (here / "empty.log").touch()
    (here / "before.csv").write_text("page,hits\nhome,49\n007,2.5\n007,10\n")
    assert cli("sketch today.log empty.log -o today --threshold 0.2 --json").json["updates"] == 109
    assert (
        cli(
            "sketch - --key page --weight hits -o before --threshold 0.2",
            (here / "before.csv").read_text("utf-8"),
        ).status
        == 0
    )
    assert cli("merge today --subtract before -o change").status == 0
    found = cli("query change --json").json["heavy_hitters"]
    assert [tuple(entry.values()) for entry in found] == [
        ("caf\udce9", 30),
        ("", 20),
        ("007", -12.5),
        ("\x1b[2J", 9),
    ]
    assert "\x1b" not in cli("query change").out
    assert "50" in cli("query today home").out
    assert cli("sketch - -o ints --kind count-min --integer-keys", "7\n07\n").status == 0
    assert lowdim.load("ints").estimate([7, "7"]).tolist() == [2, 0]
    for line, message in (
        ("merge today ints -o bad", "kind differs"),
        ("sketch before.csv -o bad", "--key"),
        (
            "sketch before.csv -o bad --key hits --weight page",
            "line 2, column 'page': 'home' is not",
        ),
        ("sketch today.log -o bad --integer-keys", "line 1: 'home'"),
    ):
        assert message in cli(line).err
        assert not (here / "bad").exists()


@pytest.mark.parametrize(
    ("table", "total"),
    [
        ("k;w\na;2,5\na;\N{MINUS SIGN}1", 1.5),
        ("k;w\na;2.5", 2.5),
        ("k,w\n", 0),
        ("k,w\na,2\nTotal,2", 2),
    ],
)
def test_weights_as_spreadsheets_save_them(cli, here, table, total):
    (here / "in.csv").write_text(table, "utf-8")
    ran = cli("sketch in.csv --key k --weight w --kind count-sketch -o out")
    assert lowdim.load("out").estimate("a") == total
    assert ("looks like totals" in ran.err) == ("Total" in table)


@pytest.mark.parametrize("longest", [8, 33])
@pytest.mark.parametrize("largest", [1, 64, 130, 9000, 2**40])
def test_a_crowded_batch_spells_as_its_keys_do_one_by_one(kernels, rng, longest, largest):
    keys = [rng.bytes(length) for length in rng.integers(40, size=300)] * 2
    weights = rng.integers(-largest, largest + 1, len(keys))
    at_once, singly, halved = (lowdim.HeavyHitters(1, max_key_bytes=longest) for _ in range(3))
    for key, weight in zip(keys, weights, strict=True):
        singly.update(key, weight)
    filled(halved, [*keys, "x"], [*weights / 2, 0.5]).update("x", -0.5)
    assert filled(at_once, keys, weights) == singly == halved + halved


def test_texts_of_every_length_hash_alike_in_a_batch(kernels, rng):
    keys = [b"abc"] + [rng.bytes(length) for length in rng.permutation(200) % 70]
    expected = list(map(xxhash.xxh64_intdigest, keys))
    assert hash_keys(keys).tolist() == hash_keys(pa.array(keys)).tolist() == expected


@pytest.mark.parametrize("weight", [1, -(2**15), 2**16, -(2**40)])
def test_a_long_batch_of_one_key_is_exact(weight):
    sketch = filled(lowdim.CountSketch(0.5), np.zeros(2**16, int), weight)
    assert sketch.estimate(0) == 2**16 * weight


def test_many_keys_of_each_length_hash_as_defined(kernels, rng):
    texts = [rng.bytes(length) for length in rng.permutation(75 * 35) % 35]
    texts += [text.hex()[: len(text)] for text in texts] + ["é" * length for length in range(20)]
    keys = [texts[place] for place in rng.permutation(len(texts))]
    expected = [
        xxhash.xxh64_intdigest(key.encode() if isinstance(key, str) else key) for key in keys
    ]
    assert hash_keys(keys).tolist() == expected


def test_heavy_hitters_sum_many_repeated_keys_as_small_batches_do(kernels, rng):
    keys = rng.integers(-60_000, 60_000, size=400_000)
    weights = rng.integers(-100, 100, size=len(keys))
    at_once = filled(lowdim.HeavyHitters(0.5), keys, weights)
    in_batches = lowdim.HeavyHitters(0.5)
    for first in range(0, len(keys), 20_000):
        in_batches.update(keys[first : first + 20_000], weights[first : first + 20_000])
    assert at_once == in_batches
