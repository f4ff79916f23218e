"""Validates an exported catalog as OpenAPI 3.1, and says which of some requests fit it."""

import json
import sys

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

document, requests = (json.loads(argument) for argument in sys.argv[1:])
OpenAPIV31SpecValidator(document).validate()


def fits(request: dict) -> bool:
    operation = document["webhooks"][request["headers"]["hook-event"]]["post"]
    headers = [document["components"]["parameters"][one["$ref"].split("/")[-1]] for one in operation["parameters"]]
    schema = operation["requestBody"]["content"]["application/json"]["schema"]
    validator = Draft202012Validator({**schema, "components": document["components"]})
    has_headers = all(header["name"] in request["headers"] for header in headers if header["required"])
    return has_headers and validator.is_valid(request["body"])


print(json.dumps([fits(request) for request in requests]))
