from playwright.sync_api import expect

import percogrid
from support import write_rows


def test_the_report_draws_every_plot_offline(page, pooled):
    page.goto(pooled.report.as_uri())
    expect(page.locator("[data-figure].drawn")).to_have_count(12, timeout=30_000)
    assert page.locator("figcaption").all_inner_texts()[:3] == ["PSMs", "Peptides", "Protein groups"]
    assert page.locator(".card b").all_inner_texts() == [f"{c['0.01']:,}" for c in pooled.summary["counts"].values()]
    expect(page.locator("#runs tbody tr")).to_have_count(4)
    page.set_viewport_size({"width": 380, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 380")


def test_names_stay_text_and_the_overview_leads_to_the_report(page, rows, runs, tmp_path):
    name = "</script><img src=x onerror=window.ran=1>'$$"
    rows[0][rows[0].index("Xcorr")] = name
    write_rows(runs[0], rows)
    runs[1].write_text("")
    percogrid.run(runs[:2], tmp_path / "out", name="a & b #1")
    page.goto((tmp_path / "out" / "overview.html").as_uri())
    expect(page.locator(".alert")).to_contain_text("sim0002")
    page.get_by_role("link", name="a & b #1").click()
    expect(page.locator("[data-figure].drawn")).to_have_count(12, timeout=30_000)
    expect(page.locator(".alert")).to_contain_text("It lacks sim0002")
    assert page.evaluate("window.ran") is None
