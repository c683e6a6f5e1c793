//! Turns one YAML document into resources, or says what to change and where.

use std::{fmt, str::FromStr};

use anyhow::{Error, Result, anyhow};
use penstock_core::{LockSpec, MaxTotal, Name, Namespace, Rate, Rates, ResourceId, Spec, TrackerSpec, printable};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::node::{Content, Field, Node};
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

/// A Lock or a Tracker as a file declares it.
pub struct Resource {
    pub name: Name,
    pub namespace: Namespace,
    pub spec: Spec,
    /// The file and line, for messages.
    pub place: String,
}

impl Resource {
    pub fn id(&self) -> ResourceId {
        ResourceId::new(self.spec.kind(), self.namespace.clone(), self.name.clone())
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.spec.kind(), self.name)
    }
}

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
        self.one_resource(node)?;
        let text = |key| node.get(key).and_then(|field| field.value.text());
        let line = |key| node.get(key).map_or(node.line, |field| field.line);
        let Some(kind) = text("kind") else {
            return Err(self.missing(node, "kind", "kind: Lock` or `kind: Tracker"));
        };
        if kind.ends_with("List") && (kind == "List" || node.get("items").is_some()) {
            self.only_fields(node, "", &["apiVersion", "kind", "metadata", "items"])?;
            self.unambiguous(node, "", &["items"])?;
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
        self.unambiguous(node, "", &["apiVersion", "metadata", "spec"])?;
        self.unambiguous(&metadata.value, "metadata.", &["name", "namespace"])?;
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
                "Lock" => Spec::Lock(self.spec(node.get("spec"), &every_field()?)?),
                _ => Spec::Tracker(self.spec(node.get("spec"), &TrackerSpec::default())?),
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

    fn spec<T: Default + Serialize + DeserializeOwned>(&self, spec: Option<&Field>, example: &T) -> Result<T> {
        match spec {
            Some(spec) => self.record(self.mapping(spec)?, "spec.", example),
            None => Ok(T::default()),
        }
    }

    /// Takes the fields and their types from an example that has them all, so that they cannot drift apart.
    fn record<T: Serialize + DeserializeOwned>(&self, node: &Node, prefix: &str, example: &T) -> Result<T> {
        let example: Map<String, Value> = serde_json::from_value(serde_json::to_value(example)?)?;
        let known: Vec<&str> = example.keys().map(String::as_str).collect();
        self.only_fields(node, prefix, &known)?;
        self.unambiguous(node, prefix, &known)?;

        for Field { line, key, value } in node.fields().unwrap_or_default() {
            let json = value.to_json();
            let refuse = |problem: &dyn fmt::Display| self.error(*line, format!("{prefix}{key}: {problem}"));
            if let Some(problem) = example.get(key).and_then(|wanted| mismatch(&json, wanted)) {
                return Err(refuse(&problem));
            }
            if let Content::List(rates) = &value.content {
                let check = |(index, rate)| self.rate(rate, &format!("{prefix}{key}[{index}]"));
                rates.iter().enumerate().try_for_each(check)?;
            }
            // Tried alone among values that are good, so that the complaint is about this field.
            let mut trial = example.clone();
            trial.insert(key.clone(), json);
            serde_json::from_value::<T>(trial.into())
                .map_err(|error| refuse(&error.to_string().replace("u8", "a whole number from 0 to 255")))?;
        }
        let incomplete = |error| self.error(node.line, format!("{}: {error}", prefix.trim_end_matches('.')));
        serde_json::from_value(node.to_json()).map_err(incomplete)
    }

    fn rate(&self, node: &Node, path: &str) -> Result<()> {
        if node.fields().is_none() {
            let problem = format!("{path}: write a rate like {{name: requests, limit: 600, periodSeconds: 60}}");
            return Err(self.error(node.line, problem));
        }
        self.record(node, &format!("{path}."), &any_rate()?).map(drop)
    }

    /// Where a `---` is missing, kubectl keeps the last resource alone, and a limit would be silently unset.
    fn one_resource(&self, node: &Node) -> Result<()> {
        let is_ours = |field: &Field| field.key == "kind" && matches!(field.value.text(), Some("Lock" | "Tracker"));
        match node.fields().unwrap_or_default().iter().any(is_ours) {
            true => self.unambiguous(node, "", &["kind", "apiVersion"]),
            false => Ok(()),
        }
    }

    /// Refuses two different values for one of the `keys`. Other repeats are harmless, and kubectl takes them.
    fn unambiguous(&self, node: &Node, prefix: &str, keys: &[&str]) -> Result<()> {
        for key in keys {
            let mut fields = node.fields().unwrap_or_default().iter().filter(|field| field.key == *key);
            let Some(first) = fields.next() else { continue };
            let value = first.value.to_json();
            if let Some(second) = fields.find(|field| field.value.to_json() != value) {
                let separate = if prefix.is_empty() { ", or put a line `---` between two resources" } else { "" };
                let problem = format!("{prefix}{key} has another value on line {}; keep one{separate}", first.line);
                return Err(self.error(second.line, problem));
            }
        }
        Ok(())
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

/// A Lock's spec with the fields that its default leaves out.
fn every_field() -> Result<LockSpec> {
    let mut spec = LockSpec::default();
    spec.max_total = Some(MaxTotal::default());
    spec.per_key = true;
    spec.rates = Rates::new(vec![any_rate()?])?;
    Ok(spec)
}

fn any_rate() -> Result<Rate> {
    Ok(Rate::new("requests", 1, 1)?)
}

/// What to write instead, if `found` has another type than `example`.
fn mismatch(found: &Value, example: &Value) -> Option<String> {
    let (fits, wanted) = match example {
        Value::Bool(_) => (found.is_boolean(), "true or false"),
        Value::Number(_) => (found.is_i64(), "a whole number"),
        Value::Array(_) => (found.is_array(), "a list, with `- ` before each item"),
        _ => (found.is_string(), "text, in quotes"),
    };
    match found {
        _ if fits => None,
        // An unset template variable leaves a null, and the default could be far too generous.
        Value::Null => Some(format!("it has no value; write {wanted}, or remove the line")),
        _ => {
            let is_quoted = found.as_str().is_some_and(|text| text.parse::<Value>().is_ok());
            let quotes = if is_quoted { ", without quotes" } else { "" };
            Some(format!("found {}; write {wanted}{quotes}", quote(&found.to_string())))
        }
    }
}

fn quote(text: &str) -> String {
    term::shorten(&printable(text), 80)
}
