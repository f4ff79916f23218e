"""Prints, for each request in the argument, which of its secrets the standardwebhooks package accepts."""

import json
import sys

from standardwebhooks import Webhook, WebhookVerificationError


def accepts(secret, request):
    try:
        Webhook(secret).verify(request["body"], request["headers"])
    except WebhookVerificationError:
        return False
    return True


given = json.loads(sys.argv[1])
print(json.dumps([[accepts(secret, request) for secret in given["secrets"]] for request in given["requests"]]))
