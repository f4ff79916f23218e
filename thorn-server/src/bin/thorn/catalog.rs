//! `thorn catalog`.

use serde_json::{Value, json};
use thorn_diesel::{EventTypeInfo, Thorn};
use thorn_server::internal::TypeInput;

use crate::Result;
use crate::args::{Catalog, TypeArgs};
use crate::input::text_or_file;
use crate::output::{self, Output, print_line};

pub async fn run(thorn: &Thorn, command: Option<Catalog>, output: Output) -> Result {
    match command.unwrap_or(Catalog::List) {
        Catalog::List => list(thorn.catalog_async().await?.types(), output),
        Catalog::Show { name } => {
            let missing = || format!("there is no event type {name:?}; see `thorn catalog list`");
            show(&thorn.admin().event_type(&name).await?.ok_or_else(missing)?, output)
        }
        Catalog::Set(args) => show(&read_type(*args)?.declare(thorn).await?, output),
        Catalog::Delete { name, internal } => {
            if !internal && thorn.admin().event_type(&name).await?.is_some_and(|info| info.internal)
            {
                let reason = "this type is internal, and without it owners can get its events; to \
                              delete it all the same, add --internal";
                return Err(reason.into());
            }
            thorn.remove_event_type_async(&name).await?;
            output.done("Deleted.")
        }
        Catalog::Export { internal } => {
            let catalog = thorn.catalog_async().await?;
            let catalog = if internal { catalog } else { catalog.for_owners() };
            let title = thorn.admin().settings().console_options().name;
            print_line(format!("{:#}", catalog.to_openapi(title)))
        }
    }
}

fn list(types: &[EventTypeInfo], output: Output) -> Result {
    if output == Output::Json {
        return print_line(json!(types));
    }
    let rows = types.iter().map(|info| {
        let first_line = info.description.lines().next().unwrap_or_default();
        json!({
            "name": info.name,
            "internal": info.internal,
            "schema": info.schema.is_some(),
            "example": info.example.is_some(),
            "description": String::from_iter(first_line.chars().take(80)),
        })
    });
    let fields = ["name", "internal", "schema", "example", "description"];
    output::table(rows, &fields, "No event types. Declare one with `thorn catalog set`.")
}

fn show(info: &EventTypeInfo, output: Output) -> Result {
    let mut shown = json!(info);
    if output == Output::Json {
        return print_line(shown);
    }
    shown["example"] = json!(info.example.as_ref().map(Value::to_string));
    output::record(&shown, &["name", "resource", "description", "internal", "schema", "example"])
}

fn read_type(
    TypeArgs { name, description, schema, example, internal }: TypeArgs,
) -> Result<TypeInput> {
    Ok(TypeInput {
        name,
        description,
        schema: schema.map(|given| read_json("--schema", &given)).transpose()?,
        example: example.map(|given| read_json("--example", &given)).transpose()?,
        internal,
    })
}

/// JSON, or `@` and the path of a file that has it.
fn read_json(flag: &str, given: &str) -> Result<Value> {
    let text = text_or_file(given)?;
    let fault =
        |error| format!("invalid {flag}: it is not JSON ({error}); give JSON, or @ and a file");
    Ok(serde_json::from_str(&text).map_err(fault)?)
}
