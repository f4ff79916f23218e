// Drives the console: by keyboard on `thorn serve`, then on a phone under an application's prefix.
const assert = require("node:assert/strict");
const { withBrowser, inspect, until } = require("./browser.cjs");

const [served, mounted, receiver, markup] = process.argv.slice(2);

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
  const settled = (state) => until(`a delivery is ${state}`, async () => (await (await call("GET", `deliveries?state=${state}`)).json()).length);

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
  await press("button", "Send it again");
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
  await press("button", "Discard all parked changes");
  await press("button", "Go back");
  await press("button", "Discard change 2");
  await press("button", "Discard");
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
    await inspect(page, `operator-${seen.replace(/\W/g, "")}`);
  }
  await page.getByRole("button", { name: "Discard all parked changes" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Discard" }).click();
  await page.getByText("No change is parked.").waitFor();
}

async function catalogAndCustomers(page, customer) {
  const click = (role, name) => page.getByRole(role, { name, exact: true }).click();
  const fill = (label, text) => page.getByLabel(label, { exact: true }).fill(text);
  await click("link", "Catalog");
  await click("link", "Declare a type");
  await fill("Name", "user.created");
  await fill("Schema", JSON.stringify({ required: ["name"], properties: { name: { description: markup } } }));
  await fill("Example", "{}");
  await click("button", "Save");
  await page.locator("#error-example", { hasText: "does not fit the schema" }).waitFor();
  await inspect(page, "operator-declare");
  await fill("Example", `{"name": "${markup}", "id": 9007199254740993}`);
  await page.getByLabel("Keep it from owners").check();
  await click("button", "Save");
  await page.getByText("kept from owners").waitFor();
  await click("link", "Edit user.created");
  await fill("Description", "Someone has signed up.");
  await click("button", "Save");
  await page.getByText("Saved.").waitFor();
  assert.match(await page.getByLabel("Example of user.created").textContent(), /9007199254740993/);

  await click("link", "Customers");
  await fill("Owner", "grace");
  await click("button", "Make a link");
  await customer.goto(await page.getByLabel("The link").textContent());
  await customer.getByRole("link", { name: "Catalog" }).click();
  await customer.getByText("No event types have been described yet.").waitFor();

  await fill("Called", markup);
  await inspect(page, "operator-customers");
  await click("button", "Erase");
  await page.getByText("answers of 1 event of the tenant default").waitFor();
  await click("button", "Erase them");
  await page.getByText("Erased 1 event").waitFor();
  await click("link", "Deliveries");
  await click("link", "user.created");
  await page.getByText("Its payload and the answers have been erased.").waitFor();
  assert.equal(await page.getByRole("button", { name: "Replay" }).count(), 0);
}

withBrowser(async (open) => {
  const page = await open({});
  const delivery = await operator(page);
  await phone(await open({ viewport: { width: 360, height: 700 }, isMobile: true }), delivery);
  await catalogAndCustomers(page, await open({}));
});
