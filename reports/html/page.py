"""The page."""

from html import escape
from typing import Any


def render(report: dict[str, Any], *, figures: bool = True) -> str:
    return (
        f"<!doctype html><meta charset=utf-8><title>{escape(report['title'])}</title>{render_summary(report)}"
    )


def render_summary(report: dict[str, Any]) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in report["conclusion"])
