// A new customer follows a sign-in link, subscribes, breaks their endpoint and recovers: on a desktop, then on a phone.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const { withBrowser, inspect, until } = require("./browser.cjs");

const [served, serviceToken, markup, allowedParent, otherParent] = process.argv.slice(2);

/** What the application does, with the token of a service that acts for owners. */
async function application(path, body) {
  const response = await fetch(served + path, { method: "POST", body, headers: { Authorization: `Bearer ${serviceToken}` } });
  assert.ok(response.ok, `${path}: ${response.status}`);
  return response.json();
}

const linkFor = async (owner) => (await application("sign-in-links", JSON.stringify({ owner }))).url;

/** The number is too large for JavaScript, so a page that parses it shows another. */
const publish = (event, sender, step) =>
  application("events", `{"event": "${event}", "sender": "${sender}", "series": "${sender}", "data": {"step": ${step}, "id": 9007199254740993}}`);

async function startEndpoint() {
  const endpoint = { status: 200, accepted: [] };
  endpoint.server = http.createServer(async (request, response) => {
    const body = JSON.parse(Buffer.concat(await request.toArray()));
    if (endpoint.status === 200) endpoint.accepted.push({ headers: request.headers, body });
    response.writeHead(endpoint.status).end(markup);
  });
  await once(endpoint.server.listen(0, "127.0.0.1").unref(), "listening");
  endpoint.host = `127.0.0.1:${endpoint.server.address().port}`;
  return endpoint;
}

/** The steps of one customer. */
class Customer {
  constructor(page, owner, endpoint) {
    Object.assign(this, { page, owner, endpoint });
  }

  click(role, name) {
    return this.page.getByRole(role, { name, exact: true }).first().click();
  }

  fill(label, text) {
    return this.page.getByLabel(label, { exact: true }).fill(text);
  }

  async sees(text, name) {
    await this.page.getByText(text).first().waitFor();
    assert.doesNotMatch(await this.page.locator("main").textContent(), /THORN_|mailto|ledger|~/);
    if (name) await inspect(this.page, name);
  }

  /** Presses Refresh until the page has `text`. */
  async awaits(text) {
    await until(`the page says ${text}`, async () => {
      const heading = await this.page.locator("h1").elementHandle();
      await this.click("button", "Refresh");
      await heading.waitForElementState("hidden");
      return this.page.getByText(text).count();
    });
  }

  async signIn() {
    const link = await linkFor(this.owner);
    const token = link.split("/").pop();
    const leaks = [];
    this.page.on("request", (request) => `${request.url()} ${request.headers().referer}`.includes(token) && leaks.push(request.url()));
    await this.page.goto(link);
    await this.sees("Get events as they happen", "welcome");
    assert.deepEqual([leaks, this.page.url(), await this.page.title()], [[], `${served}#/`, `Overview · Acme ${markup}`]);

    await this.page.goto("about:blank");
    await this.page.goto(link);
    await this.sees("Get events as they happen");

    const second = await this.page.context().newPage();
    await second.goto(link);
    await second.getByText("A sign-in link works once").waitFor();
    await inspect(second, "used-link");
    await second.close();
  }

  async tickTwoTypes() {
    await this.click("link", "Catalog");
    await this.sees("Tick the event types that you want");
    await this.page.getByRole("checkbox", { name: "invoice.paid" }).check();
    await this.page.getByRole("checkbox", { name: "invoice.voided" }).check();
  }

  async subscribe() {
    await this.tickTwoTypes();
    await this.page.getByText("Payload", { exact: true }).first().click();
    await this.sees("lines[].product", "catalog");
    const rows = await this.page.locator("tr", { hasText: "lines[]." }).allTextContents();
    assert.deepEqual(rows, ['lines[].product"shirt" or "mug"', "lines[].sizeany, optional"]);
    await this.click("link", "Subscribe to 2 event types");
    await this.page.getByText("More options").click();
    await this.fill("Timeout", "91s");
    await this.fill("Endpoint URL", `http://${this.endpoint.host}/hook`);
    await this.click("button", "Add a header");
    await this.fill("Header name", "X-Key");
    await this.fill("Header value", "one");
    await this.click("button", "Subscribe");
    await this.sees("it can be at most 90s", "new");
    await this.fill("Timeout", "60s");
    await this.click("button", "Subscribe");
    await this.page.getByRole("heading", { level: 1, name: this.endpoint.host }).waitFor();
  }

  async sendATest() {
    await this.click("button", "Send a test");
    await this.sees("It goes to this endpoint alone", "test");
    await this.click("button", "Send it");
    await until("the test arrives", () => this.endpoint.accepted.length);
    const [{ headers, body }] = this.endpoint.accepted.splice(0);
    assert.deepEqual([headers["hook-event"], headers["hook-test"], headers["x-key"], body.note], ["invoice.paid", "true", "one", markup]);
    await this.sees("A test is on its way.");
    await this.awaits("100%");
  }

  async breakAndRecover() {
    this.endpoint.status = 410;
    await publish("invoice.paid", this.owner, 1);
    await this.awaits("was disabled");
    await this.sees("Once it is mended", "broken");
    await publish("invoice.voided", this.owner, 2);
    await publish("invoice.paid", "someone else", 0);
    await publish("invoice.drafted", this.owner, 0);
    await publish("invoice.paid", this.owner, 3);

    this.endpoint.status = 200;
    await this.click("button", "Recover");
    await this.sees("This sends 3 deliveries: 1 failed, 2 missed.", "recover");
    assert.equal(this.endpoint.accepted.length, 0);
    await this.click("button", "Enable and send");
    await until("all three arrive", () => this.endpoint.accepted.length === 3);
    assert.deepEqual(this.endpoint.accepted.splice(0).map(({ body }) => body.step), [1, 2, 3]);
    await this.sees("Sending 3 deliveries.");
    await this.awaits("80%");
    await this.page.getByRole("img", { name: "4 delivered and 0 failed in the last day" }).waitFor();
    await this.sees("Median latency, in ms", "recovered");
  }

  async editAndRotate() {
    await this.fill("Description", `${markup}${"x".repeat(1500)}`);
    await this.click("button", "Add a header");
    await this.page.getByLabel("Header name").last().fill("X-Other");
    await this.fill("Header value", "two");
    await this.click("button", "Save");
    await this.sees("Saved.", "long");
    await publish("invoice.paid", this.owner, 4);
    await until("the event arrives", () => this.endpoint.accepted.length);
    const [{ headers }] = this.endpoint.accepted.splice(0);
    assert.deepEqual([headers["x-key"], headers["x-other"], headers["hook-test"]], ["one", "two", undefined]);

    const secret = () => this.page.locator("dd code").textContent();
    const old = await secret();
    await this.click("button", "Rotate secret");
    await this.sees("before the old one stops signing", "rotate");
    await this.click("button", "Go back");
    await this.awaits("Health");
    assert.equal(await secret(), old);
    await this.click("button", "Rotate secret");
    await this.click("button", "Rotate it");
    await this.sees("The secret is new.");
    assert.notEqual(await secret(), old);
  }

  async subscribeAgain() {
    await this.tickTwoTypes();
    await this.click("link", "Subscribe to 2 event types");
    await this.fill("Endpoint URL", `http://${this.endpoint.host}/hook`);
    await this.click("button", "Subscribe");
    await this.sees("no second subscription is made", "overwrite");
    await this.click("button", "Overwrite it");
    await this.sees("Updated.");
    const left = [this.page.locator("h1").textContent(), this.page.getByLabel("Timeout").inputValue(), this.page.getByLabel("Header name").count()];
    assert.deepEqual(await Promise.all(left), [this.endpoint.host, "", 0]);
  }

  async search() {
    await this.click("link", "Subscriptions");
    await this.sees("% in ", "subscriptions");
    await this.fill("Description, URL or event", "refund");
    await this.click("button", "Search");
    await this.sees("No subscription matches.");

    await this.click("link", "Deliveries");
    await this.sees("invoice.voided", "deliveries");
    await this.fill("Until", "2001-01-01T00:00");
    await this.click("button", "Search");
    await this.sees("No delivery matches.");
    await this.fill("Until", "");
    await this.fill("Event name", "invoice.voided");
    await this.click("button", "Search");
    await this.click("link", "invoice.voided");
    await this.sees("Attempt 1", "delivery");
    assert.equal(await this.page.getByLabel("Request").textContent(), '{\n  "step": 2,\n  "id": 9007199254740993\n}');
  }

  async signOut() {
    const token = await this.page.evaluate("session.token");
    await this.click("button", "Sign out");
    await this.sees("You are signed out");
    assert.equal((await fetch(`${served}me`, { headers: { Authorization: `Bearer ${token}` } })).status, 401);
  }
}

async function frame(page, parent) {
  await page.goto(parent);
  const loaded = (body, src) => new Promise((onload) => body.append(Object.assign(body.ownerDocument.createElement("iframe"), { src, onload })));
  await page.locator("body").evaluate(loaded, await linkFor("framed"));
  return page.frameLocator("iframe");
}

withBrowser(async (open) => {
  for (const [owner, device] of Object.entries({
    ada: { viewport: { width: 1280, height: 800 } },
    grace: { viewport: { width: 360, height: 700 }, isMobile: true, colorScheme: "dark" },
  })) {
    const customer = new Customer(await open(device), owner, await startEndpoint());
    await customer.signIn();
    await customer.subscribe();
    await customer.sendATest();
    await customer.breakAndRecover();
    await customer.editAndRotate();
    await customer.subscribeAgain();
    await customer.search();
    await customer.signOut();
    customer.endpoint.server.closeAllConnections();
  }
  await (await frame(await open({}), allowedParent)).getByText("Get events as they happen").waitFor();
  assert.equal(await (await frame(await open({}), otherParent)).locator(".brand").count(), 0);
});
