"""How soon the page of `derive serve` follows a key or a slider, in Chromium, against the time to import SymPy."""

from __future__ import annotations

import shutil
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.builds import MODELS, PAPERS, run_once
from tests.served import chromium, served

_EDITS, _MOVES = 7, 21
# Notes the time from the next key until each of some panes has been replaced and painted.
_WATCH = """ids => { window.delays = new Promise(done => addEventListener("keydown", key => {
    const painted = id => new Promise(wake => new MutationObserver((_, observer) => {
        observer.disconnect();
        requestAnimationFrame(() => setTimeout(() => wake((performance.now() - key.timeStamp) / 1000)));
    }).observe(document.getElementById(id), {childList: true}));
    Promise.all(ids.map(painted)).then(done);
}, {once: true, capture: true})); }"""


def _delays(page: Any, key: str, panes: list[str]) -> list[float]:
    page.locator("[aria-busy=true]").first.wait_for(state="detached")
    page.evaluate(_WATCH, panes)
    page.keyboard.press(key)
    return page.evaluate("window.delays")


def _row(page: Any, name: str) -> str:
    """Each key adds a digit to the first parameter, so no model is seen twice."""
    page.locator("#formulas .formula").first.wait_for()
    page.locator(".cm-line:has-text('value =') .tok-propertyName").first.click()
    line = page.locator(".cm-line:has-text('value =')").first.inner_text()
    page.keyboard.press("Home")
    for _ in range(line.index(",")):
        page.keyboard.press("ArrowRight")
    edits = []
    for digit in range(1, _EDITS + 1):
        base = run_once(["-c", "import sympy"])[0]
        edits.append([x / base for x in _delays(page, str(digit), ["plot", "diagram", "formulas"])])
    page.locator("[type=range]").nth(1).focus()
    moves = [_delays(page, "ArrowLeft", ["plot"])[0] for _ in range(_MOVES)]
    spans = [f"{statistics.median(x):.2f} ({min(x):.2f}-{max(x):.2f})" for x in zip(*edits, strict=True)]
    moved = statistics.median(moves)
    spans.append(f"{moved / base:.2f} ({1000 * moved:.0f} ms, at most {1000 * max(moves):.0f})")
    return f"| {name} | {' | '.join(spans)} |"


def table(folder: Path) -> Iterator[str]:
    if not shutil.which("chromium"):
        yield "The page is not measured, since chromium is not on the PATH."
        return
    yield "| model | edit: values and plot | edit: diagram | edit: formulas | slider: values and plot |"
    yield "| --- | --- | --- | --- | --- |"
    with chromium() as browser:
        for name in PAPERS:
            with served(folder, MODELS / f"{name}.toml") as server:
                page = browser.new_page(viewport={"width": 1920, "height": 1080})
                page.goto(server.url)
                yield _row(page, name)
                page.close()
