// Prints, for each request in the argument, which of its secrets the standardwebhooks package accepts.
const { Webhook, WebhookVerificationError } = require("standardwebhooks");

function accepts(secret, { body, headers }) {
  try {
    new Webhook(secret).verify(body, headers);
    return true;
  } catch (error) {
    if (error instanceof WebhookVerificationError) return false;
    throw error;
  }
}

const { secrets, requests } = JSON.parse(process.argv[2]);
console.log(JSON.stringify(requests.map((request) => secrets.map((secret) => accepts(secret, request)))));
