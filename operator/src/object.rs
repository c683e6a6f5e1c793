//! A Lock or Tracker as the operator reads it from Kubernetes, and the little of it that it keeps.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use kube::api::ApiResource;
use kube::core::DynamicResourceScope;
use kube::{Api, Resource};
use penstock_core::{Name, Namespace, Spec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::crd;
use crate::key::{Id, Key, Kind};
use crate::status::{Problem, Reason, Status};

/// The API of one kind, in one namespace or in all.
pub fn api(kube: &kube::Client, kind: Kind, namespace: Option<&str>) -> Api<Raw> {
    match namespace {
        Some(namespace) => Api::namespaced_with(kube.clone(), namespace, kind.resource()),
        None => Api::all_with(kube.clone(), kind.resource()),
    }
}

/// Either kind, as it arrives. Any spec and status parse, so one bad object cannot fail a whole list.
///
/// kube's `DeserializeGuard` would lose such an object's status, and copies every object twice.
#[derive(Clone, Debug, Deserialize)]
pub struct Raw {
    #[serde(deserialize_with = "lean_metadata")]
    metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

/// Skips annotations and managed fields, which are most of an object.
fn lean_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Lean {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        creation_timestamp: Option<Time>,
    }
    let lean = Lean::deserialize(deserializer)?;
    Ok(ObjectMeta {
        name: lean.name,
        namespace: lean.namespace,
        uid: lean.uid,
        resource_version: lean.resource_version,
        generation: lean.generation,
        creation_timestamp: lean.creation_timestamp,
        ..ObjectMeta::default()
    })
}

impl Resource for Raw {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

impl Raw {
    pub fn key(&self, kind: Kind) -> penstock_core::Result<Key> {
        Ok(Key::new(Id {
            kind,
            namespace: Namespace::new(self.metadata.namespace.as_deref().unwrap_or_default())?,
            name: Name::new(self.metadata.name.as_deref().unwrap_or_default())?,
        }))
    }

    pub fn parse(self, kind: Kind) -> Object {
        let spec = match kind {
            Kind::Lock => validated::<crd::LockSpec, _>(self.spec).map(Spec::Lock),
            Kind::Tracker => validated::<crd::TrackerSpec, _>(self.spec).map(Spec::Tracker),
        };
        let created = self.metadata.creation_timestamp;
        Object {
            revision: Revision {
                uid: self.metadata.uid.unwrap_or_default(),
                created: created.map_or(0, |time| time.0.as_second()),
                generation: self.metadata.generation.unwrap_or_default(),
                spec: spec.map_err(|error| {
                    let message = format!("the spec cannot be used, so correct it: {error}");
                    Problem::new(Reason::InvalidSpec, message)
                }),
            },
            resource_version: self.metadata.resource_version.unwrap_or_default(),
            status: Status::parse(kind, self.status),
        }
    }
}

/// Goes through the resource's own type first, which drops fields that only a newer CRD has.
fn validated<Known, Checked>(spec: Value) -> anyhow::Result<Checked>
where
    Known: Default + DeserializeOwned + Serialize,
    Checked: DeserializeOwned,
{
    let known: Option<Known> = serde_path_to_error::deserialize(spec)?;
    Ok(serde_path_to_error::deserialize(serde_json::to_value(known.unwrap_or_default())?)?)
}

#[derive(Debug)]
pub struct Object {
    pub revision: Revision,
    pub resource_version: String,
    pub status: Status,
}

/// One generation of one object's spec.
#[derive(Clone, Debug, PartialEq)]
pub struct Revision {
    pub uid: String,
    /// In Unix seconds.
    pub created: i64,
    pub generation: i64,
    pub spec: Result<Spec, Problem>,
}
