"""Headless Chromium, for tests of pages. Mark them with `pytest.mark.peer("chromedriver")`."""

import contextlib
import os
import shutil
import tempfile

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


class Browser(webdriver.Chrome):
    def all(self, selector):
        return self.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector="body"):
        """Read in one step, so that a page which redraws itself does not get in the way."""
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)"
        return "\n".join(text or "" for text in self.execute_script(script, selector))

    def classes(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.className)"
        return self.execute_script(script, selector)

    def until(self, condition, within=30):
        """Returns what the condition gave, once that is true."""
        wait = WebDriverWait(self, within, 0.1, [StaleElementReferenceException])
        return wait.until(lambda _: condition())

    def click(self, selector):
        def clicked():
            found = [each for each in self.all(selector) if each.is_enabled()]
            return found and found[0].is_displayed() and not found[0].click()

        self.until(clicked)

    def errors(self):
        """Faults in scripts, failed requests and breaches of policy, since the last call."""
        return [entry["message"] for entry in self.get_log("browser") if entry["level"] == "SEVERE"]


@contextlib.contextmanager
def browser(size=(1280, 900), downloads=None):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    if downloads:
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    with tempfile.TemporaryDirectory(prefix="chromium-", ignore_cleanup_errors=True) as profile:
        flags = [*FLAGS.split(), f"--user-data-dir={profile}", "--window-size={},{}".format(*size)]
        flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        if os.geteuid() == 0:
            flags.append("--no-sandbox")  # it does not start as root otherwise
        for flag in flags:
            options.add_argument(flag)
        with Browser(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
            driver.set_page_load_timeout(60)
            yield driver
