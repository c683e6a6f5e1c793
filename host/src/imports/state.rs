use super::{Guest, Reply, reply, wit};
use crate::store::{State, StateType};

impl wit::state::Host for Guest {
    async fn get_state(&mut self, id: String, state_type: String) -> Reply<String> {
        let scope = self.scope()?;
        let get = async {
            let state_type: StateType = state_type.parse()?;
            Ok(scope.host().settings.store_for(state_type)?.get_state(&id, state_type).await?.to_string())
        };
        reply(get.await)
    }

    async fn save_state(&mut self, key: String, value: String, id: String, state_type: String) -> Reply<()> {
        let scope = self.scope()?;
        let save = async {
            let state_type: StateType = state_type.parse()?;
            Ok(scope.host().settings.store_for(state_type)?.save_state(&key, &value, &id, state_type).await?)
        };
        reply(save.await)
    }

    async fn save_state_object(&mut self, id: String, object: String, state_type: String) -> Reply<String> {
        let scope = self.scope()?;
        let save = async {
            let state_type: StateType = state_type.parse()?;
            let (store, object) = (scope.host().settings.store_for(state_type)?, object.parse::<State>()?);
            Ok(store.save_state_object(&id, &object, state_type).await?.to_string())
        };
        reply(save.await)
    }

    async fn get_run_state(&mut self) -> Reply<String> {
        let scope = self.scope()?;
        reply(scope.run.state().get(&scope.run).await)
    }

    async fn set_run_state(&mut self, workflow_args: String) -> Reply<()> {
        reply(self.scope()?.run.state().set(&workflow_args))
    }

    async fn clean_run_state(&mut self) -> wasmtime::Result<()> {
        self.scope()?.run.state().clean();
        Ok(())
    }
}
