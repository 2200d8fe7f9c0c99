"""report.html in a real browser. `make test-browser` runs this."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from foresee_agent.config.yaml_text import dump_yaml
from support import foresee

BROWSERS = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files "
    "--virtual-time-budget=20000 --dump-dom"
)
NAME = "<script>document.title='ran'</script>" + "long" * 20
# A frame, because Chromium's own window cannot be as narrow as a phone.
PROBE = """<iframe src="report.html" style="width: WIDTHpx; height: 800px"></iframe><pre></pre>
<script>
onload = async () => {
  const view = frames[0], page = view.document, all = query => [...page.querySelectorAll(query)];
  const found = {
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    cards: all("article").map(card => ({text: card.innerText, ...card.getBoundingClientRect().toJSON()})),
    plots: all(".plots img").length,
    broken: all("img").filter(image => !image.naturalWidth).length,
    fetched: view.performance.getEntriesByType("resource").length,
    reached: [],
  };
  for (const link of all("nav a, article a")) {
    link.click();
    await new Promise(done => setTimeout(done, 50));
    const target = page.querySelector(":target");
    found.reached.push([target.firstChild.data.trim(), Math.round(target.getBoundingClientRect().top)]);
  }
  document.querySelector("pre").textContent = JSON.stringify(found);
};
</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    entrants = [
        {"algo": "controllers:Steady", "name": name, "algo_config": {"level": level}}
        for name, level in (("hovers", 0.1323), (NAME, 0.1341))
    ]
    scenarios = [
        {"name": "gusts", "task": "turbulent_quadrotor", "task_config": {"episode_len_sec": 1.5}},
        {"name": "drift", "task": "benchmark_2d"},
    ]
    suite = {"title": "Mine", "algorithms": entrants, "episodes": 3, "scenarios": scenarios}
    (folder / "suite.yaml").write_text(dump_yaml(suite))
    assert foresee("bench", folder / "suite.yaml", "--output_dir", folder) == 0
    return folder


@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_opens_with_its_summary_fits_the_window_and_links(width, folder, tmp_path):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    assert browser, "found no Chromium; set CHROMIUM"
    (probe := folder / "probe.html").write_text(PROBE.replace("WIDTH", str(width)))
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path}", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))

    first, second = found["cards"]
    assert first["top"] < 400 and "hovers" in first["text"] and NAME in first["text"]
    assert (first["top"] == second["top"]) == (width > 1000)
    assert (found["title"], found["plots"]) == ("Mine", 1)
    assert found["overflow"] == found["broken"] == found["fetched"] == 0
    assert found["reached"] == [["gusts", 0], ["drift", 0]] * 2
