// What the tests of the console share: a browser whose pages may do nothing that they should not.
const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const axe = require("axe-core");
const { chromium } = require("playwright-core");

/** Calls `drive` with a function that opens a page in a new profile. */
async function withBrowser(drive) {
  const browser = await chromium.launch({ executablePath: execSync("command -v chromium").toString().trim() });
  const faults = [];
  const open = async (options) => {
    const page = await (await browser.newContext(options)).newPage();
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Content Security Policy/.test(message.text()) && !/frame-ancestors/.test(message.text()) && faults.push(message.text()));
    page.on("request", (request) => /^(data:|blob:|http:\/\/127\.0\.0\.1)/.test(request.url()) || faults.push(request.url()));
    return page;
  };
  try {
    await drive(open);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

/** Checks that the page has no violation, is not too wide and has taken no text for markup. */
async function inspect(page, name) {
  const width = page.viewportSize().width;
  if (process.env.TEST_SCREENSHOTS) {
    const fullPage = (await page.getByRole("dialog").count()) === 0;
    await page.screenshot({ path: `${process.env.TEST_SCREENSHOTS}/${width}-${name}.png`, fullPage });
  }
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate("axe.run()");
  assert.deepEqual(violations.map(({ id, nodes }) => `${id}: ${nodes.map((node) => node.html).join(" ")}`), [], name);
  const overflows = (element) => element.scrollWidth > element.clientWidth;
  for (const box of await page.locator("html, main section, form").all()) {
    assert.ok(!(await box.evaluate(overflows)), `${name} is too wide for ${width} pixels`);
  }
  assert.equal(await page.locator("img").count(), 0, name);
}

/** Waits until `look` gives something. */
async function until(what, look) {
  for (let tries = 0; !(await look()); tries++) {
    assert.ok(tries < 3000, `gave up waiting until ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

module.exports = { withBrowser, inspect, until };
