"""Debian's Chromium without a window, and what a reader does on a page of `parsim view`."""

import json
import os
import shutil
from pathlib import Path

from helpers import wait_for
from selenium import webdriver
from selenium.webdriver.support.select import Select

LAPTOP, PHONE = (1366, 768), (390, 844)


class Browser:
    def __init__(self):
        programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
        assert all(programs), "Chromium is missing. Run scripts/setup.sh --dev."
        options = webdriver.ChromeOptions()
        options.binary_location = programs[0]
        # No name resolves, so neither a page nor the browser itself can reach a host.
        flags = ["--headless=new", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        flags += [
            "--hide-scrollbars",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-component-update",
        ]
        for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(programs[1]))
        self.run = self.driver.execute_script

    def open(self, path, size=LAPTOP):
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        touch = {"enabled": size == PHONE}
        self.driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", touch)
        self.driver.get("about:blank")
        self.complaints(), self.requests()
        self.driver.get(Path(path).resolve().as_uri())
        wait_for(lambda: self.run("return document.body.dataset.shown") or self._fail(), 60)

    def _fail(self):
        assert self.complaints() == []

    def complaints(self):
        """Errors in the console since the last call. A blocked request is one too."""
        return [e["message"] for e in self.driver.get_log("browser") if e["level"] == "SEVERE"]

    def requests(self):
        """The addresses that pages asked for since the last call, apart from inlined data."""
        events = (json.loads(e["message"])["message"] for e in self.driver.get_log("performance"))
        sent = (e["params"] for e in events if e["method"] == "Network.requestWillBeSent")
        return [url for each in sent if not (url := each["request"]["url"]).startswith("data:")]

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector):
        return self.find(selector).text

    def choose(self, menu, option):
        Select(self.find(menu)).select_by_visible_text(option)
        self.run("return explorer.queue")

    def pixel(self, x, y, picture="#map"):
        """Scrolls to a picture, and returns where its coordinates lie in the window."""
        place = self.run(
            """const [picture, x, y] = arguments;
            picture.scrollIntoView({block: "center"});
            const box = picture.getBoundingClientRect(), {xaxis, yaxis} = picture._fullLayout;
            return [box.left + xaxis._offset + xaxis.d2p(x), box.top + yaxis._offset + yaxis.d2p(y)]
            """,
            self.find(picture),
            x,
            y,
        )
        return tuple(map(round, place))

    def drag(self, start, end):
        actions = webdriver.ActionChains(self.driver, duration=0)
        mouse = actions.w3c_actions.pointer_action
        mouse.move_to_location(*self.pixel(*start)).pointer_down()
        mouse.move_to_location(*self.pixel(*end)).pointer_up().pause(0.2)
        actions.perform()

    def tap(self, x, y):
        touch = dict(zip("xy", self.pixel(x, y), strict=True))
        for kind, points in (("touchStart", [touch]), ("touchEnd", [])):
            event = {"type": kind, "touchPoints": points}
            self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", event)

    def point(self, x, y, picture="#map", click=False):
        """Moves the mouse to a picture's coordinates."""
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(*self.pixel(x, y, picture)).pause(0.1)
        if click:
            actions.w3c_actions.pointer_action.click()
        actions.perform()

    def traces(self, selector):
        """The name, x and y of each curve that Plotly has drawn, for each matching picture."""
        return self.run(
            """return [...document.querySelectorAll(arguments[0])].map(
                (picture) => picture.data.map(({name, x, y}) => ({name, x, y})))""",
            selector,
        )
