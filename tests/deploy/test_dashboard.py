"""`--dashboard`, in a real browser."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest
from deploy.support import LONG, listening, recipe, until

from dswitch.cluster.launch import connect

LINK = re.compile(r"http://127\.0\.0\.1:\d+/status")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Bokeh draws on a canvas, so ask the page's own models which tasks they have been sent.
SHOWS_TASKS = """() => window.Bokeh?.documents[0] && [...Bokeh.documents[0].all_models].some(
    model => model.data?.name && [...model.data.name].some(name => /alone|step/.test(name)))"""


def test_a_browser_sees_the_runs_tasks():
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "dswitch", "solve", "paper", *LONG, "--dashboard"]
    with Path("errors").open("w") as errors, subprocess.Popen(command, stderr=errors) as run:
        try:
            until(lambda: LINK.search(Path("errors").read_text()), "the link", 120)
            link = LINK.search(Path("errors").read_text())[0]
            assert all(address.startswith("127.0.0.1:") for address in listening([run.pid]))
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
                page = browser.new_page()
                page.goto(link, timeout=120_000)
                page.wait_for_function(SHOWS_TASKS, timeout=120_000, polling=500)
                assert "Dask" in page.title() and page.locator("canvas").count() > 0
        finally:
            run.terminate()
    assert "Traceback" not in Path("errors").read_text()


@pytest.mark.parametrize("kind", ["slurm", "kubernetes"])
def test_a_cluster_file_asks_for_it_on_a_port(kind, log, request):
    request.getfixturevalue(kind)
    with connect(cluster=recipe(kind, ("workers = 2", "workers = 1\ndashboard = 8123"))):
        assert LINK.search(log.text)[0] == "http://127.0.0.1:8123/status"
        with urlopen("http://127.0.0.1:8123/status") as page:
            assert b"Bokeh" in page.read()
