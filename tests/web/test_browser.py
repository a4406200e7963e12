"""The page, in Chromium."""

import os
import re
import signal
import tomllib
import zipfile
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect

from tests.served import chromium, served
from tests.web.conftest import PUMP

pytestmark = [pytest.mark.slow, pytest.mark.needs("chromium")]
# Other tests share the processor.
PATIENCE = 90_000
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def tab(browser):
    """Whatever the test does, the page may raise no error, and fetch only from its server."""
    faults = []
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda x: "Content Security Policy" in x.text and faults.append(x.text))
        page.on("request", lambda x: x.url.startswith(("http://127.0.0.1:", "data:", "blob:")) or faults.append(x.url))
        page.on("dialog", lambda x: x.accept())
        yield page
    assert not faults


def opened(tab, server):
    tab.goto(server.url)
    expect(value(tab, "mtsf")).to_have_text("100")
    settle(tab)
    return tab


@pytest.fixture
def page(tab, server):
    return opened(tab, server)


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "pump.toml").write_text(PUMP)
    with served(folder, "pump.toml") as running:
        yield running


@pytest.fixture
def unsaved(tab, shared_server):
    """A page for a test that saves nothing. The server keeps no model, so such tests can share it."""
    return opened(tab, shared_server)


def value(page, measure):
    return page.locator(f"[data-measure={measure}] .value")


def settle(page):
    expect(page.locator("[aria-busy=true]")).to_have_count(0)


def text_of(page):
    return page.evaluate("import(new URL('static/editor.js', document.baseURI)).then(editor => editor.text())")


def retype(page, text):
    page.click(".cm-content")
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(text)


def download(page, title):
    page.click("#download")
    with page.expect_download() as waiting:
        page.locator("#downloading").get_by_role("button", name=title).first.click()
    page.keyboard.press("Escape")
    return waiting.value


def test_a_newcomer_without_tex_gets_from_nothing_to_a_word_report(tab, tmp_path):
    with served(tmp_path, PATH="") as server:
        tab.goto(server.url)
        expect(tab.locator("#diagram [data-state]")).to_have_count(3)
        tab.click("#open")
        tab.get_by_role("button", name="From its state diagram").click()
        expect(tab.locator(".cm-content")).to_contain_text("A state diagram to start from")
        retype(tab, PUMP)
        expect(value(tab, "availability")).to_have_text(f"{50 / 51:.8g}")
        tab.click("#save")
        tab.keyboard.type("mine\n")
        expect(tab.locator("#unsaved")).to_be_hidden()
        assert (tmp_path / "mine.toml").read_text() == PUMP
        report = download(tab, "Word")
        with zipfile.ZipFile(report.path()) as archive:
            content = archive.read("word/document.xml").decode()
        assert (report.suggested_filename, "A pump" in content, "<m:oMath>" in content) == ("mine.docx", True, True)
        tab.click("#download")
        expect(tab.locator("[data-format=pdf]")).to_contain_text("Needs TeX")
        for licence in ("codemirror.LICENSE.txt", "math.LICENSE.txt"):
            assert (
                "Copyright" in tab.request.get(f"http://127.0.0.1:{server.port}/{server.token}/static/{licence}").text()
            )


def test_an_example_is_opened_and_edited(page, server):
    page.click("#open")
    page.click("[data-example=series_standby]")
    # Table II of its paper.
    expect(value(page, "least_revenue")).to_contain_text("28.64")
    expect(page.locator(".tok-heading").first).to_have_text("[parameters]")
    page.locator(".tok-number").first.click()
    page.keyboard.press("Control+ArrowRight")
    page.keyboard.press("Backspace")
    page.keyboard.type("2")
    expect(value(page, "least_revenue")).to_contain_text("31.33")
    page.click("#open")
    page.get_by_role("button", name="pump.toml").click()
    expect(value(page, "mtsf")).to_have_text("100")
    page.keyboard.press("Control+z")
    assert server.model.read_text() == text_of(page) == PUMP


def test_a_mistake_is_marked_while_the_last_good_result_stays_and_works(page):
    retype(page, PUMP.replace('= "mu"', '= "muu"'))
    expect(page.locator(".cm-lintRange-error")).to_have_text("muu")
    expect(page.locator("#problems li")).to_have_text(re.compile("Line 13: .*did you mean 'mu'"))
    expect(page.locator("#outdated")).to_be_visible()
    expect(page.locator("#diagram [data-state]")).to_have_count(2)
    page.get_by_label("value of lambda").fill("0.25")
    page.get_by_label("In time").check()
    expect(value(page, "mtsf")).to_have_text("4")
    expect(page.locator("[data-formula=reliability]").first).to_be_visible()
    page.click("#save-as")
    page.keyboard.type("copy\n")
    expect(page.locator("#name")).to_have_text("copy.toml")
    settle(page)
    expect(page.locator("#outdated")).to_be_visible()
    page.click("#problems button")
    page.keyboard.press("Delete")
    page.keyboard.press("Delete")
    page.keyboard.type("2*m")
    expect(value(page, "availability")).to_have_text("0.8")
    expect(page.locator(".cm-lintRange-error, #problems li")).to_have_count(0)
    expect(page.locator("#outdated")).to_be_hidden()


def centre(page, state):
    box = page.locator(f"[data-state={state}] > :is(ellipse, polygon)").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_dragged_state_gets_its_place_and_the_comments_stay(page, server):
    page.mouse.move(*centre(page, "bad"))
    page.mouse.down()
    x, y = centre(page, "good")
    page.mouse.move(x, y + 100, steps=5)
    page.mouse.up()
    expect(page.locator(".cm-content")).to_contain_text("at = [0, 1]")
    page.keyboard.press("Control+s")
    expect(page.locator("#message")).to_contain_text("Saved")
    placed = PUMP.replace('"up"', '{ status = "up", at = [0, 0] }').replace('"failed" }', '"failed", at = [0, 1] }')
    assert server.model.read_text() == placed
    settle(page)
    (x, y), below = centre(page, "good"), centre(page, "bad")
    assert (below[0], below[1] > y + 40) == (pytest.approx(x, abs=1), True)
    expect(page.locator(".cm-content")).not_to_be_focused()
    for keys, expected in [
        ("Control+z", PUMP),
        ("Control+y", placed),
        ("Control+z", PUMP),
        ("Control+Shift+Z", placed),
    ]:
        page.keyboard.press(keys)
        assert text_of(page) == expected, keys


def test_a_control_moves_the_values_and_the_plot_but_not_the_text(unsaved):
    page = unsaved
    page.select_option("#plot-against", "mu")
    page.select_option("#plot-measure", "unavailability")
    expect(page.locator("#plot svg")).to_have_attribute("aria-label", "unavailability against mu")
    before = page.inner_html("#plot")
    page.get_by_role("slider", name="lambda").press("End")
    expect(value(page, "mtsf")).to_have_text("10")
    settle(page)
    assert (page.inner_html("#plot") != before, text_of(page)) == (True, PUMP)
    assert "lambda_=0.1" in download(page, "Python").path().read_text().replace(": ArrayLike = ", "=")
    page.get_by_label("value of mu").fill("-1")
    page.keyboard.press("Enter")
    expect(page.locator("#numbers-status")).to_contain_text("must not be negative")
    page.click("#reset")
    expect(value(page, "mtsf")).to_have_text("100")
    expect(page.get_by_role("slider", name="lambda")).to_have_value("30")
    page.get_by_role("slider", name="lambda").press("Home")
    page.click("#keep")
    expect(page.locator("#trying")).to_be_hidden()
    assert text_of(page) == PUMP.replace("0.01", "0.001")
    page.get_by_label("value of lambda").fill("0")
    page.keyboard.press("Enter")
    expect(page.locator("[data-formula=mtsf]")).to_contain_text("∞")
    page.click("#reset")
    page.click("#figure")
    expect(page.locator(".cm-content")).to_contain_text("[[figures]]")


def test_a_buttons_edit_is_not_undone_from_a_dialog_nor_with_the_next_edit(unsaved):
    page = unsaved
    page.click("#figure")
    expect(page.locator(".cm-content")).to_contain_text("[[figures]]")
    first = text_of(page)
    page.click("#download")
    page.keyboard.press("Control+z")
    assert text_of(page) == first
    page.keyboard.press("Escape")
    retype(page, "# mine")
    page.keyboard.press("Control+z")
    assert text_of(page) == first


def test_a_formula_is_copied(unsaved):
    page = unsaved
    page.get_by_label("Copy mtsf as LaTeX").click()
    expect(page.locator("#message")).to_contain_text("LaTeX")
    assert page.evaluate("navigator.clipboard.readText()") == r"\mathrm{MTSF} = \frac{1}{\lambda}"
    page.get_by_label("Copy mtsf for Word").click()
    expect(page.locator("#message")).to_contain_text("Word")
    root = ElementTree.fromstring(page.evaluate("navigator.clipboard.readText()"))
    assert [x.text for x in root.find(".//{http://www.w3.org/1998/Math/MathML}mfrac")] == ["1", "λ"]


def test_unsaved_text_survives_a_reload_and_a_change_on_disk_is_never_overwritten(page, server):
    ours, theirs = PUMP.replace("0.01", "0.02"), PUMP.replace("0.01", "0.04")
    retype(page, ours)
    server.model.write_text(theirs)
    page.reload()
    expect(value(page, "mtsf")).to_have_text("50")
    expect(page.locator("#unsaved")).to_be_visible()
    page.click("#save")
    expect(page.locator("#save-failure")).to_contain_text("changed by another program")
    assert (server.model.read_text(), text_of(page)) == (theirs, ours)
    page.click("#take-disk")
    expect(value(page, "mtsf")).to_have_text("25")
    page.keyboard.press("Control+z")
    assert text_of(page) == ours


def test_every_prism_suffix_gets_its_colours_and_is_kept_on_saving(page, server):
    chosen = {"name": "chain.pm", "mimeType": "text/plain", "buffer": b"ctmc\n"}
    page.set_input_files("#chosen-file", chosen)
    expect(page.locator(".tok-keyword")).to_have_text("ctmc")
    page.click("#save-as")
    page.get_by_label("Name", exact=True).fill("copy")
    page.keyboard.press("Enter")
    expect(page.locator("#name")).to_have_text("copy.pm")
    assert (server.folder / "copy.pm").read_text() == "ctmc\n"


def test_users_text_stays_text(unsaved):
    page = unsaved
    odd = "</svg><img src=x onerror=alert(1)>&amp;'"
    text = (
        PUMP.replace("A pump", odd).replace("repair rate", odd).replace('"failed" }', '"failed", label = "<b>x</b>" }')
    )
    text = text.replace("good ->", "<i>&'x ->").replace("-> good", "-> <i>&'x").replace("good =", '"<i>&\'x" =')
    retype(page, text + f'[measures]\nm = {{ formula = "2*mtsf", about = "{odd}" }}')
    expect(value(page, "m")).to_have_text("200")
    settle(page)
    expect(page.locator("#diagram")).to_contain_text("<b>x</b>")
    assert page.locator("#diagram [data-state]").first.get_attribute("data-state") == "<i>&'x"
    assert page.locator("[data-measure=m] th").get_attribute("title") == odd
    assert page.locator("main :is(img, i, b, script):not(.cm-widgetBuffer)").count() == 0
    retype(page, PUMP.replace('"up"', '"up"\n"<img src=x>" = 1'))
    expect(page.locator("#problems")).to_contain_text("<img src=x>")
    assert page.locator("#problems img").count() == 0


def test_all_of_it_works_from_the_keyboard(page, server):
    def tab_to(selector):
        for _ in range(80):
            if page.evaluate("x => document.activeElement.matches(x)", selector):
                return
            page.keyboard.press("Tab")
        pytest.fail(f"Tab does not reach {selector}")

    expect(page.locator(".cm-content")).to_be_focused()
    tab_to("[data-state=bad]")
    for key in ("ArrowDown", "ArrowDown", "Shift+ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator(".cm-content")).to_contain_text("at = [1.5, 2]")
    settle(page)
    expect(page.locator("[data-state=bad]")).to_be_focused()
    tab_to("[name=level]")
    for _ in range(2):
        page.keyboard.press("ArrowRight")
    expect(page.locator("#formulas")).to_contain_text("probability of a transition")
    tab_to("[data-copy]")
    page.keyboard.press("Enter")
    expect(page.locator("#message")).to_contain_text("Copied")
    tab_to("[type=range]")
    page.keyboard.press("End")
    expect(value(page, "mtsf")).to_have_text("10")
    tab_to("#plot-against")
    page.keyboard.press("End")
    expect(page.locator("#plot svg")).to_have_attribute("aria-label", "availability against t")
    page.keyboard.press("Control+s")
    expect(page.locator("#unsaved")).to_be_hidden()
    assert tomllib.loads(server.model.read_text())["states"]["bad"]["at"] == [1.5, 2]
    tab_to("#download")
    page.keyboard.press("Enter")
    tab_to("[data-format=html]")
    with page.expect_download() as waiting:
        page.keyboard.press("Enter")
    assert waiting.value.suggested_filename == "pump.html"


@pytest.mark.needs("pgrep")
def test_the_page_outlives_work_that_hangs_its_workers_and_the_server(page, server):
    def freeze_and_edit(rate):
        for worker in (workers := server.workers()):
            os.kill(worker, signal.SIGSTOP)
        retype(page, PUMP.replace("0.01", rate))
        for name in ("numbers", "diagram", "formulas"):
            expect(page.locator(f"#{name}-status").get_by_text("Working for")).to_be_visible()
        return workers

    freeze_and_edit("0.02")
    retype(page, PUMP.replace("0.01", "0.04"))
    expect(value(page, "mtsf")).to_have_text("25")
    settle(page)
    workers = freeze_and_edit("0.05")
    page.click("#formulas-status button")
    expect(page.locator("#formulas-status")).to_contain_text("Stopped")
    for worker in set(workers) & set(server.workers()):
        os.kill(worker, signal.SIGKILL)
    expect(page.locator("#numbers-status")).to_contain_text("crashed")
    page.click("#numbers-status button")
    expect(value(page, "mtsf")).to_have_text("20")
    workers = server.workers()
    assert (server.stop(), [x for x in workers if os.path.exists(f"/proc/{x}")]) == (0, [])
    retype(page, "# mine")
    expect(page.locator("#numbers-status")).to_contain_text("not running")
    assert download(page, "As it is typed").path().read_text() == "# mine"
