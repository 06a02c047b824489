"""Running the command line as a user does."""

import shutil
import subprocess
import sys
from pathlib import Path

COMMAND = shutil.which("mpcverify", path=Path(sys.executable).parent)

SMALL = """
[plant]
A = [[1, 0.1], [0, 1]]
B = [[0], [0.1]]

[reference]
kind = "mpc"
horizon = 8
Q = [1, 0]
R = 0.1
u_min = -1
u_max = 1

[search]
x0 = { min = [-4, -3], max = [4, 3] }
metric = "state"

[[candidate]]
name = "blocks"
kind = "move_blocking"
blocks = [1, 7]

[[candidate]]
name = "LQR"
kind = "saturated_lqr"
"""

# "quick" is the reference itself, and the other two take minutes.
SLOW = f"""
[plant]
A = {[[0.97 * (j == (i + 1) % 9) + 0.1 * (i == j) for j in range(9)] for i in range(9)]}
B = {[[1.0 * (i == 0), 1.0 * (i == 4)] for i in range(9)]}

[reference]
horizon = 20
Q = 1
R = 0.1
u_min = -0.5
u_max = 0.4

[search]
x0 = {{ min = -1, max = 1 }}
steps = 3
metric = "state"

[[candidate]]
name = "quick"
kind = "mpc"

[[candidate]]
name = "slow"
kind = "move_blocking"
control_horizon = [5, 6]
"""


def write(folder, text, *changes):
    """The study, with each pair of `changes` replaced."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (path := folder / "study.toml").write_text(text, encoding="utf-8")
    return path


def mpcverify(folder, *arguments):
    return subprocess.run([COMMAND, *map(str, arguments)], cwd=folder, capture_output=True, text=True, check=False)
