from pathlib import Path

import numpy as np
import pytest

from reports.files.matrices import read_matrix
from verify.errors import InputError

A = [[1, 0.1], [0, -1]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1 0.1; 0 -1]", A),
        ("[1,0.1;0,-1];", A),
        ("A = [1, .1,\r\n 0, -1.]", A),
        ("\n[\n\t1 1e-1 % position; [m]\n\t0 -1;\n]\n", A),
        ("[1 ... first\n 1d-1\n 0 ...\n -1]", A),
        ("% from A.csv\n[1 0.1; 0 -1] % see model.mat", A),
        ("[1 0.1\n%{\n5 5\n%}\n0 -1]", A),
        ("[1\u00a00.1; 0 \u22121]", A),
        ("[1 0; 0.1 -1]'", A),
        ("[1 0; 0.1 -1].'", A),
        ("[Inf -inf +2]", [[np.inf, -np.inf, 2]]),
        ("[0,1;-2,-3]", [[0, 1], [-2, -3]]),
        ("inf", [[np.inf]]),
        (" 0.5 ", [[0.5]]),
        ("1.e3", [[1000]]),
    ],
)
def test_reads(text, expected):
    assert read_matrix(text, Path()).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[(text, "not evaluated") for text in ("[1 - 2]", "[1-2]", "[1- 2]", "1/3", "[1:3]", "[2*pi]")],
        *[(text, "not evaluated") for text in ("2*[1 2]", "-[1 2]", "[1 2]*3", "eye(2)", "[1 + 2]")],
        ("[1 2; 3]", "row 2 has 1 value, but row 1 has 2"),
        ("[1 2; 3 NaN]", "row 2: 'NaN' is not a number"),
        ("[1 2i]", "complex"),
        ("[1_000]", "not a number"),
        ("[1e999]", "too large"),
        ("[1,,2]", "empty"),
        ("[]", "empty"),
        (" ", "empty"),
        ("[1 2", "brackets do not match"),
        ("[[1, 2], [3, 4]]", "one pair of brackets"),
        ("1 2; 3 4", "in brackets"),
        ("0,5", "decimal point"),
        ("[0,5 1,5]", "decimal comma"),
        ("[0,005; 0,1]", "decimal comma"),
        ("5%", "percentage"),
    ],
)
def test_refuses(text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(text, Path())
