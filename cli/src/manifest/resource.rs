//! Turns one YAML document into resources, or says what to change and where.

use std::{fmt, str::FromStr};

use anyhow::{Error, Result, anyhow};
use penstock_core::{LockSpec, Namespace, Spec, TrackerSpec, printable};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::{
    Resource,
    node::{Content, Field, Node},
};
use crate::term;

const GROUP: &str = "penstock.dev";
pub const API_VERSION: &str = "penstock.dev/v1alpha1";

const TOP_FIELDS: &[&str] = &["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: &[&str] = &[
    "name",
    "namespace",
    "labels",
    "annotations",
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "finalizers",
    "generateName",
    "generation",
    "managedFields",
    "ownerReferences",
    "resourceVersion",
    "selfLink",
    "uid",
];

pub struct Reader<'a> {
    pub file: &'a str,
    pub namespace: &'a Namespace,
}

impl Reader<'_> {
    /// Adds the Lock or Tracker in `node`, or those of a list, to `found`.
    pub fn collect(&self, node: &Node, found: &mut Vec<Resource>) -> Result<()> {
        if let Content::List(items) = &node.content {
            return items.iter().try_for_each(|item| self.collect(item, found));
        }
        if node.fields().is_some_and(<[Field]>::is_empty) {
            return Ok(());
        }
        let text = |key| node.get(key).and_then(|field| field.value.text());
        let line = |key| node.get(key).map_or(node.line, |field| field.line);
        let Some(kind) = text("kind") else {
            return Err(self.missing(node, "kind", "kind: Lock` or `kind: Tracker"));
        };
        if kind.ends_with("List") && (kind == "List" || node.get("items").is_some()) {
            self.only_fields(node, "", &["apiVersion", "kind", "metadata", "items"])?;
            let items = node.get("items");
            return items.map_or(Ok(()), |items| self.collect(&items.value, found));
        }
        let Some(version) = text("apiVersion") else {
            return Err(self.missing(node, "apiVersion", &format!("apiVersion: {API_VERSION}")));
        };
        let ours = matches!(kind, "Lock" | "Tracker");
        // Skipping a misspelt group as somebody else's would leave a limit silently unset.
        let group = version.split_once('/').map(|(group, _)| group);
        let near = |group: &str| term::closest(group, [GROUP, "penstock"]).is_some();
        if !group.map_or(ours, near) {
            let name = node.get("metadata").and_then(|field| field.value.get("name"));
            let name = name.and_then(|field| field.value.text()).unwrap_or("");
            term::note(format_args!(
                "{}: skipped {} ({}), which is no Penstock Lock or Tracker",
                self.place(node.line),
                quote(format!("{kind} {name}").trim_end()),
                quote(version),
            ));
            return Ok(());
        }
        if version != API_VERSION {
            let problem = format!("unknown apiVersion `{}`; write {API_VERSION}", quote(version));
            return Err(self.error(line("apiVersion"), problem));
        }
        if !ours {
            let problem = format!("unknown kind `{}`; write Lock or Tracker", quote(kind));
            return Err(self.error(line("kind"), problem));
        }
        found.push(self.resource(node, kind)?);
        Ok(())
    }

    fn resource(&self, node: &Node, kind: &str) -> Result<Resource> {
        self.only_fields(node, "", TOP_FIELDS)?;
        let Some(metadata) = node.get("metadata") else {
            return Err(self.missing(node, "metadata", "metadata: {name: NAME}"));
        };
        self.only_fields(self.mapping(metadata)?, "metadata.", METADATA_FIELDS)?;
        let Some(name) = metadata.value.get("name") else {
            return Err(self.error(metadata.line, "metadata.name is missing; add `name: NAME`"));
        };
        let namespace = match metadata.value.get("namespace") {
            Some(field) if field.value.text() != Some("") => self.metadata(field)?,
            _ => self.namespace.clone(),
        };
        Ok(Resource {
            name: self.metadata(name)?,
            namespace,
            spec: match kind {
                "Lock" => Spec::Lock(self.spec::<LockSpec>(node.get("spec"))?),
                _ => Spec::Tracker(self.spec::<TrackerSpec>(node.get("spec"))?),
            },
            place: self.place(node.line),
        })
    }

    fn metadata<T: FromStr<Err = penstock_core::Error>>(&self, field: &Field) -> Result<T> {
        let problem = match field.value.text().map(str::parse) {
            Some(Ok(value)) => return Ok(value),
            Some(Err(error)) => error.to_string(),
            None => "YAML does not read this as text; put it in quotes".to_owned(),
        };
        Err(self.error(field.line, format!("metadata.{}: {problem}", field.key)))
    }

    /// Takes the fields and their types from the spec's default, so that they cannot drift apart.
    fn spec<T: Default + Serialize + DeserializeOwned>(&self, spec: Option<&Field>) -> Result<T> {
        let Some(spec) = spec else {
            return Ok(T::default());
        };
        let node = self.mapping(spec)?;
        let defaults: Map<String, Value> = serde_json::from_value(serde_json::to_value(T::default())?)?;
        let known: Vec<&str> = defaults.keys().map(String::as_str).collect();
        self.only_fields(node, "spec.", &known)?;

        let mut accepted = Map::new();
        for Field { line, key, value } in node.fields().unwrap_or_default() {
            let json = value.to_json();
            let refuse = |problem: &dyn fmt::Display| self.error(*line, format!("spec.{key}: {problem}"));
            let wanted = match defaults.get(key) {
                Some(Value::Bool(_)) if !json.is_boolean() => "true or false",
                Some(Value::Number(_)) if !json.is_i64() && !json.is_u64() => "a whole number",
                _ => "",
            };
            // An unset template variable leaves a null, and the default could be far too generous.
            if value.is_null() {
                return Err(refuse(&format!("it has no value; write {wanted}, or remove the line")));
            }
            if !wanted.is_empty() {
                let quotes = if json.is_string() { ", without quotes" } else { "" };
                let found = quote(&json.to_string());
                return Err(refuse(&format!("found {found}; write {wanted}{quotes}")));
            }
            accepted.insert(key.clone(), json);
            serde_json::from_value::<T>(accepted.clone().into()).map_err(|error| refuse(&error))?;
        }
        Ok(serde_json::from_value(accepted.into())?)
    }

    fn mapping<'n>(&self, field: &'n Field) -> Result<&'n Node> {
        let problem = || format!("{} must hold `field: value` lines, indented below it", field.key);
        (field.value.fields().map(|_| &field.value)).ok_or_else(|| self.error(field.line, problem()))
    }

    fn only_fields(&self, node: &Node, prefix: &str, known: &[&str]) -> Result<()> {
        let mut fields = node.fields().unwrap_or_default().iter();
        let Some(Field { line, key, .. }) = fields.find(|field| !known.contains(&&*field.key)) else {
            return Ok(());
        };
        let fix = match term::closest(key, known.iter().copied()) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the fields here are {}", known.join(", ")),
        };
        Err(self.error(*line, format!("unknown field `{prefix}{}`; {fix}", quote(key))))
    }

    fn missing(&self, node: &Node, key: &str, example: &str) -> Error {
        let Some(fields) = node.fields() else {
            let problem = "this is no resource; one starts with `apiVersion:` and `kind:` lines";
            return self.error(node.line, problem);
        };
        let misspelt = |field: &&Field| field.key != key && term::closest(&field.key, [key]).is_some();
        match fields.iter().find(misspelt) {
            Some(Field { line, key: found, .. }) => {
                let problem = format!("unknown field `{}`; did you mean `{key}`?", quote(found));
                self.error(*line, problem)
            }
            None => self.error(node.line, format!("{key} is missing; add `{example}`")),
        }
    }

    fn place(&self, line: u64) -> String {
        format!("{}, line {line}", self.file)
    }

    fn error(&self, line: u64, problem: impl fmt::Display) -> Error {
        anyhow!("{}: {problem}", self.place(line))
    }
}

fn quote(text: &str) -> String {
    term::shorten(&printable(text), 80)
}
