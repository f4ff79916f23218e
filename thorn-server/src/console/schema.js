// A JSON Schema as a list of fields.
/* exported fieldsOf */

/**
 * @typedef {{$ref?: string, type?: string | string[], format?: string, description?: string, const?: unknown, enum?: unknown[],
 *   properties?: Record<string, Schema>, required?: string[], items?: Schema, anyOf?: Schema[], oneOf?: Schema[]}} Schema
 */
/** @typedef {{path: string, type: string, description: string}} SchemaField */

const MAX_FIELDS = 200;
const MAX_NESTING = 6;

/** @type {(root: Schema, schema: Schema) => Schema} With the keywords of what its `$ref` points to. */
const resolved = (root, schema) => {
  if (!schema?.$ref) return schema ?? {};
  const keys = schema.$ref.split("/").slice(1).map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
  return { ...keys.reduce((inner, key) => Object(inner)[key], root), ...schema };
};

/** @type {(root: Schema, schema: Schema) => Schema[]} The schema itself, and each of its alternatives. */
const shapesOf = (root, schema) => {
  const own = resolved(root, schema);
  return [own, ...[own.anyOf, own.oneOf].filter(Array.isArray).flat().map((one) => resolved(root, one))];
};

/** @type {(shape: Schema) => string[]} */
const typesOf = (shape) => {
  const values = shape.const === undefined ? shape.enum : [shape.const];
  if (Array.isArray(values)) return values.map((value) => JSON.stringify(value));
  return [shape.type ?? []].flat().map((type) => (type === "string" && shape.format ? `${type} (${shape.format})` : type));
};

/** @type {(root: Schema) => SchemaField[]} A schema that contains itself is followed once. */
const fieldsOf = (root) => {
  /** @type {Map<string, {types: Set<string>, isRequired: boolean, description: string}>} */
  const found = new Map();
  /** @type {(schema: Schema, prefix: string, around: unknown[]) => void} */
  const add = (schema, prefix, around) => {
    const shapes = around.length < MAX_NESTING ? shapesOf(root, schema) : [];
    const alternatives = shapes.slice(1).filter((shape) => shape.properties);
    /** @type {(name: string) => (shape: Schema) => boolean} */
    const requires = (name) => (shape) => Array.isArray(shape.required) && shape.required.includes(name);
    for (const { items, properties } of shapes) {
      if (items) add(items, `${prefix}[]`, [...around, items]);
      for (const [name, member] of Object.entries(around.includes(properties) ? {} : (properties ?? {}))) {
        if (found.size === MAX_FIELDS) return;
        const path = prefix ? `${prefix}.${name}` : name;
        const own = shapesOf(root, member);
        found.set(path, {
          types: new Set([...(found.get(path)?.types ?? []), ...own.flatMap(typesOf)]),
          isRequired: requires(name)(shapes[0]) || (alternatives.length > 0 && alternatives.every(requires(name))),
          description: found.get(path)?.description || (own[0].description ?? ""),
        });
        add(member, path, [...around, properties]);
      }
    }
  };
  add(root, "", []);
  return [...found].map(([path, { types, isRequired, description }]) =>
    ({ path, type: `${[...types].join(" or ") || "any"}${isRequired ? "" : ", optional"}`, description }));
};
