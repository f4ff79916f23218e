// Drives the console: by keyboard on `thorn serve`, then on a phone under an application's prefix.
const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const [served, mounted, receiver, markup] = process.argv.slice(2);

async function open(browser, options, faults) {
  const page = await (await browser.newContext(options)).newPage();
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => /^(data:|http:\/\/127\.0\.0\.1)/.test(request.url()) || faults.push(request.url()));
  return page;
}

/** Presses Tab until `target` has the focus. */
async function tabTo(page, target) {
  await target.waitFor();
  for (let presses = 0; !(await target.evaluate((element) => element.matches(":focus"))); presses++) {
    assert.ok(presses < 80, `the keyboard cannot reach ${target}`);
    await page.keyboard.press("Tab");
  }
}

async function operator(page) {
  const heading = (name) => page.getByRole("heading", { name, level: 1 }).waitFor();
  const press = async (role, name) => {
    await tabTo(page, page.getByRole(role, { name, exact: true }).first());
    await page.keyboard.press("Enter");
  };
  const type = async (label, text) => {
    await tabTo(page, page.getByLabel(label, { exact: true }));
    await page.keyboard.press("ControlOrMeta+A");
    await page.keyboard.type(text);
  };
  const call = (method, path, data) => page.request.fetch(served + path, { method, data, headers: { Authorization: "Bearer hush" } });
  const settled = async (state) => {
    for (let tries = 0; (await (await call("GET", `deliveries?state=${state}`)).json()).length === 0; tries++) {
      assert.ok(tries < 3000, `no delivery became ${state}`);
      await page.waitForTimeout(20);
    }
  };

  await page.goto(served);
  await type("Token", "wrong\n");
  await page.getByText("That token is not valid.").waitFor();
  await type("Token", "hush\n");
  await heading("Overview");
  await press("link", "Subscriptions");
  await press("link", "New subscription");
  await type("Targets", `${receiver}/wrong`);
  await type("Events", "user..*\n");
  await page.locator("#error-event", { hasText: "empty part" }).waitFor();
  await type("Events", "user.*\n");
  await page.getByText("Subscribed.").waitFor();

  await call("POST", "events", { event: "user.created", subject: markup, data: { name: markup } });
  await settled("failed");
  await press("link", "Overview");
  await page.getByRole("img", { name: "0 delivered and 1 failed in the last day" }).waitFor();
  await press("link", "Deliveries");
  await type("Event name", "nothing\n");
  await page.getByText("No delivery matches").waitFor();
  await type("Event name", "user.created\n");
  await press("link", "user.created");
  await heading("user.created");
  assert.equal(await page.getByLabel("Response").textContent(), markup);
  assert.ok((await page.getByLabel("Request").textContent()).includes(markup));
  assert.equal(await page.locator("main img").count(), 0);

  const delivery = page.url();
  await tabTo(page, page.locator("dd a"));
  await page.keyboard.press("Enter");
  await type("Targets", `${receiver}/right`);
  await press("button", "Save");
  await page.getByText("Saved.").waitFor();
  await page.goto(delivery);
  await press("button", "Replay");
  await page.getByText("Replaying.").waitFor();
  await settled("delivered");
  await press("button", "Refresh");
  await page.getByRole("heading", { name: "Attempt 2" }).waitFor();

  await press("link", "Overview");
  await press("link", "See the parked changes");
  await heading("Parked changes");
  assert.equal(await page.getByRole("cell", { name: markup }).count(), 3);
  assert.equal(await page.locator("main img").count(), 0);
  await press("button", "Retry change 1");
  await page.getByText("Retrying 1 change.").waitFor();
  page.once("dialog", (dialog) => dialog.dismiss());
  await press("button", "Discard all parked changes");
  page.once("dialog", (dialog) => dialog.accept());
  await press("button", "Discard change 2");
  await page.getByText("Discarded 1 change.").waitFor();
  return new URL(delivery).hash;
}

async function phone(page, delivery) {
  for (const [user, url, seen, unseen] of [
    ["owner:grace", `${mounted}#/subscriptions`, "secret.*", "user.*"],
    ["owner:grace", `${mounted}/${delivery}`, "Not found.", "user.created"],
    ["operator", `${mounted}${delivery}`, "Attempt 2", "Sign in"],
    ["operator", `${mounted}/#/`, "Deliveries over time", "Sign in"],
    ["operator", `${mounted}#/deliveries`, "user.created", "Sign in"],
    ["operator", `${mounted}/#/subscriptions/new`, "Payload filter", "Sign in"],
    ["owner:grace", `${mounted}#/parked`, "This page cannot be shown", "ledgers"],
    ["operator", `${mounted}/#/parked`, "ledgers", "Sign in"],
  ]) {
    await page.context().addCookies([{ name: "user", value: user, url: new URL(mounted).origin }]);
    await page.goto(url);
    await page.getByText(seen, { exact: true }).waitFor();
    assert.equal(await page.getByText(unseen).count(), 0);
    assert.ok(await page.locator("html").evaluate((root) => root.scrollWidth <= 360), `${url} is wider than the phone`);
  }
  page.once("dialog", (dialog) => dialog.accept());
  await page.getByRole("button", { name: "Discard all parked changes" }).click();
  await page.getByText("No change is parked.").waitFor();
}

(async () => {
  const browser = await chromium.launch({ executablePath: execSync("command -v chromium").toString().trim() });
  const faults = [];
  try {
    const delivery = await operator(await open(browser, {}, faults));
    await phone(await open(browser, { viewport: { width: 360, height: 700 }, isMobile: true }, faults), delivery);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
})();
