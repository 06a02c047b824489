"""TOML files, with hints for the faults that word processors and MATLAB habits bring."""

import re
import tomllib
from pathlib import Path
from typing import Any

from reports.files.cells import quoted
from reports.files.text import read_text
from verify.errors import InputError

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_STRING_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")

# The first pattern found in the faulty line, outside its strings and comment, gives the hint.
_HINTS = (
    (r"[\u2018-\u201e\u00ab\u00bb]", 'replace the curly quotes with straight ones (")'),
    (r"[\u00a0\u2007\u2009\u202f\u3000]", "replace the no-break or wide space with an ordinary space"),
    (r"[\u200b-\u200f\u2060\ufeff]", "the line holds an invisible character; type it again"),
    (r"[\u2212\u2010-\u2014]", "replace the typographic minus or dash with a plain -"),
    (r"%|//", "a comment starts with #"),
    (r"=\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*(?:$|[,}])", "write a decimal point, as in 0.5, not a comma"),
    (r"\[.*(?:;.*\]|[\d.]\s+[-+]?[\d.])|\[[^\]]*;", 'put a MATLAB-style matrix in quotes: "[1 0.1; 0 1]"'),
    (r";\s*$", "remove the semicolon at the end of the line"),
    (r"\b(?:Inf|INF|True|TRUE|False|FALSE)\b", "write inf, true and false in lower case"),
    (r"[\s=\[,+-](?:\.\d|\d+\.(?!\d))", "write a digit on both sides of a decimal point, as in 0.5 or 1.0"),
    (r"[\[,=]\s*[-+]?0\d", "a number cannot start with an extra 0; write decimals with a point"),
    (r"\d\s*[*/^]|\b(?:pi|eye|diag|zeros|ones)\b", "expressions are not evaluated; write the numbers"),
    (r"=\s*(?!(?:inf|nan|true|false)\b)[A-Za-z]", 'put text in quotes, as in kind = "mpc"'),
    (r"^\s*\w+\s*:", "write key = value, not key: value"),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError("", f"{path}, {_explain(str(error), text)}") from None
    except RecursionError:
        raise InputError("", f"{path}: brackets are nested too deeply") from None
    except ValueError:
        raise InputError("", f"{path}: a whole number has too many digits") from None


def _explain(message: str, text: str) -> str:
    position = _POSITION.search(message)
    at_end = position is None or position[1] is None
    number = int(position[1]) if position and not at_end else text.rstrip().count("\n") + 1
    line = text.split("\n")[number - 1]
    fault = _POSITION.sub("", message)
    hint = _hint(fault, line[:2000]) or ("a bracket or quote is never closed" if at_end else "")
    cause = f"line {number}: not valid TOML ({fault[:1].lower()}{fault[1:]}) in {quoted(line.strip())}"
    return f"{cause}; {hint}" if hint else cause


def _hint(fault: str, line: str) -> str:
    if fault.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        if line.lstrip().startswith("["):
            return "a table appears once; one that repeats takes double brackets, as in [[candidate]]"
        return "this key is given twice"
    if re.search(r'"[^"]*\\', line) and re.search(r"'\\\\?'|hex value|[Ee]scape", fault):
        return "a back-slash in double quotes starts an escape; write the path with / or in single quotes"
    code = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else "''", line)
    if fault.startswith("Illegal character '\\n'") and not re.search(_HINTS[0][0], code):
        return 'close the quote on this line, or use triple quotes (""") for text of several lines'
    return next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
