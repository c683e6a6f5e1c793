use penstock_data::store::{State, StateType, Store};

use super::guest::{Guest, Reply, reply};
use crate::bindings::wit;
use crate::scope::Scope;
use crate::{Error, ErrorKind, Named, Result};

impl wit::state::Host for Guest {
    async fn get_state(&mut self, id: String, state_type: String) -> Reply<String> {
        let scope = self.scope()?;
        let get = async {
            let (store, state_type) = store_for(&scope, &id, &state_type)?;
            Ok(store.get_state(&id, state_type).await?.to_string())
        };
        reply(get.await)
    }

    async fn save_state(&mut self, key: String, value: String, id: String, state_type: String) -> Reply<()> {
        let scope = self.scope()?;
        let save = async {
            let (store, state_type) = store_for(&scope, &id, &state_type)?;
            Ok(store.save_state(&key, &value, &id, state_type).await?)
        };
        reply(save.await)
    }

    async fn save_state_object(&mut self, id: String, object: String, state_type: String) -> Reply<String> {
        let scope = self.scope()?;
        let save = async {
            let ((store, state_type), object) = (store_for(&scope, &id, &state_type)?, object.parse::<State>()?);
            Ok(store.save_state_object(&id, &object, state_type).await?.to_string())
        };
        reply(save.await)
    }

    async fn delete_state(&mut self, id: String, state_type: String) -> Reply<bool> {
        let scope = self.scope()?;
        let delete = async {
            let (store, state_type) = store_for(&scope, &id, &state_type)?;
            Ok(store.delete_state(&id, state_type).await?)
        };
        reply(delete.await)
    }

    async fn delete_state_key(&mut self, key: String, id: String, state_type: String) -> Reply<bool> {
        let scope = self.scope()?;
        let delete = async {
            let (store, state_type) = store_for(&scope, &id, &state_type)?;
            Ok(store.delete_state_key(&key, &id, state_type).await?)
        };
        reply(delete.await)
    }

    async fn get_run_state(&mut self) -> Reply<String> {
        reply(self.scope()?.run.run_state().await)
    }

    async fn set_run_state(&mut self, workflow_args: String) -> Reply<()> {
        reply(self.scope()?.run.state.set(&workflow_args))
    }

    async fn get_run_value(&mut self, key: String) -> wasmtime::Result<Option<String>> {
        Ok(self.scope()?.run.state.value(&key))
    }

    async fn set_run_value(&mut self, key: String, value: Option<String>) -> Reply<()> {
        reply(self.scope()?.run.state.set_value(key, value))
    }

    async fn clean_run_state(&mut self) -> wasmtime::Result<()> {
        self.scope()?.run.state.clean();
        Ok(())
    }
}

/// The store, if this guest may use this state.
fn store_for<'a>(scope: &'a Scope, id: &str, state_type: &str) -> Result<(&'a Store, StateType)> {
    let (settings, state_type) = (&scope.host().settings, state_type.parse()?);
    let is_secret = state_type == StateType::Credentials;
    if is_secret && !settings.allow_credentials {
        return Err(Error::new(ErrorKind::Denied, "credentials are not granted; pass --allow-credentials"));
    }
    scope.check_name(if is_secret { Named::Credentials } else { Named::State }, id)?;
    let store = settings.store.as_ref().ok_or_else(|| {
        Error::new(ErrorKind::Denied, "this host has no state store; set one with HostBuilder::state_store")
    })?;
    Ok((store, state_type))
}
