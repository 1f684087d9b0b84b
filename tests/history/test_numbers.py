"""Numbers come out with the bits that Python's float() gives."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from embedsysid.errors import InputError
from embedsysid.parsing.scanner import Scanner


def assert_like_float(read, texts):
    values = read("a,b\n" + "".join(f'{text},"{text}"\n' for text in texts)).values
    expected = np.array([[float(text)] * 2 for text in texts])
    assert_array_equal(values.view(np.uint64), expected.view(np.uint64))


@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:.6g}", "{:.25e}"])
def test_doubles_of_every_size(read, form):
    doubles = np.random.default_rng(1).integers(0, 2**64, 10_000, np.uint64).view(float)
    assert_like_float(read, [form.format(x) for x in doubles.tolist() if abs(x) < 1e308])


def test_random_digits(read):
    rng = np.random.default_rng(2)
    digits = rng.integers(0, 10**19, 50_000, np.uint64) // 10 ** rng.integers(0, 19, 50_000, np.uint64)
    assert_like_float(read, [f"{d}e{e}" for d, e in zip(digits, rng.integers(-40, 40, 50_000), strict=True)])


def test_numbers_at_and_beside_the_midpoint_of_two_doubles(read):
    rng, texts = np.random.default_rng(3), []
    with localcontext(prec=200):
        for x in (rng.uniform(1, 2, 10_000) * 2.0 ** rng.integers(-20, 63, 10_000)).tolist():
            middle = (Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2
            texts += [f"{middle:.18e}", f"{middle:.16e}"]
    assert_like_float(read, texts)


def test_edge_cases(read):
    texts = "0 -0 -0.0 +1 .5 5. 1E5 1e-003 0e999 5e-324 1e-400 1.7976931348623157e308 9007199254740993"
    texts += " 0.00000000000000000000012345 000000000000000000000001 18446744073709551616 0.99999999999999999"
    assert_like_float(read, texts.split())


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.4f}"])
def test_usual_numbers_stay_in_the_compiled_parser(form):
    numbers = [*np.random.default_rng(4).normal(50, 20, 5000).tolist(), 0.0, 23.0, 0.5]
    text = "".join(form.format(x) + "\n" for x in numbers).encode()
    *_, declined, _ = Scanner("n", ",", ".", "d", b"", 1).scan(text, 0, len(numbers))
    assert len(declined) < 5


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, 1234567.5) for text in ("1,234,567.5", "1 234 567.5", "1'234'567.5", "12,34,567.5")),
        *((text, -2.5) for text in ("−2.5", "(2.5)", "2.5-", "-２.５", "-0.25D+01", "-2.5 %")),
        *(
            (text, np.nan)
            for text in ("1.2.3", "1e", "1e999", "inf", "1_0", "0x10", "12 kg", "1 2", "-", "<5")
        ),
        ("ON", 1),
        ("Closed", 0),
    ],
)
def test_other_spellings(read, text, value):
    result = read(f"a;b\n0.5;1\n0.25;2\n{text};3\n")
    assert_array_equal(result.values[2], [value, 3])
    assert ("taken as bad: 1" in result.notes) == np.isnan(value)


@pytest.mark.parametrize(
    "text", ["a;b\n1,234;5\n2,345;6\n", "a;b\n1.234;5\n987;6\n", 'a,b\n"1,234",5\n7,6\n']
)
def test_a_mark_that_may_be_either_is_left_to_the_user(read, text):
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert {read(text, decimal=mark).values[0, 0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(("usual", "odd"), [("1.5", "2,5"), ("1,5", "2.5"), ("1", "2,5"), ("1", "2,500")])
def test_a_late_change_of_mark_is_refused(read, usual, odd):
    with pytest.raises(InputError, match=r"line 1002: in column 'a'.*--decimal"):
        read("a;b\n" + f"{usual};1\n" * 1000 + f"{odd};1\n")
