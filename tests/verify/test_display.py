"""What a result shows in a terminal and in a notebook."""

import pytest

from verify import Certificate, Result

MARKUP = "<b>R & D</b>"
ESCAPED = "&lt;b&gt;R &amp; D&lt;/b&gt;"


@pytest.mark.parametrize("shown", [repr, Result._repr_html_])
def test_an_open_result_claims_nothing_that_is_unknown(shown):
    text = shown(Result("open", lower=0.25))
    assert "[0.25, unknown] (open" in text
    assert text.count("unknown") == 3  # the bound, the loss of the input and the limits


def test_text_stays_text_in_a_notebook():
    assert ESCAPED in Result("error", reason=MARKUP)._repr_html_()
    html = Certificate("undecided", "reach", MARKUP, assumptions=(MARKUP,))._repr_html_()
    assert "undecided (reach)" in html
    assert html.count(ESCAPED) == 2
