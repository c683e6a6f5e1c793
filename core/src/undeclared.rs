//! Refusing a lock or tracker that is not declared.
//!
//! Every answer shows whether there is a declaration. So only a refusal costs anything here: it looks for the name
//! that was meant.

use std::time::Duration;

use crate::{
    Error, Result,
    nearest::{LISTING_KEPT, nearest_declared},
    proto::{Op, Terms},
    session::{Resource, SharedSession},
};

/// How long a refusal waits for the name that it suggests.
const SUGGESTION_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether the newest view rules out using the resource on these terms.
pub(crate) fn is_refused(session: &SharedSession, resource: &Resource, terms: &Terms) -> bool {
    terms.require_declared && !session.view(resource).is_declared()
}

/// The error for terms that need a declaration: they require one, or they name no limit.
pub(crate) async fn refusal(session: &SharedSession, resource: &Resource, terms: &Terms) -> Error {
    let (id, may_be_lost) = (&resource.id, session.view(resource).may_have_lost_declaration());
    let nearest = tokio::time::timeout(SUGGESTION_TIMEOUT, nearest_declared(session, id, LISTING_KEPT)).await;
    let fix = match nearest {
        Ok(Ok(Some(nearest))) => format!("did you mean {nearest}?"),
        _ if may_be_lost && session.view(resource).found_empty => {
            "declare it, and if Redis is new, run `penstock init`".to_owned()
        }
        _ if may_be_lost => "try again, or declare it".to_owned(),
        _ if terms.require_declared => "declare it, or check its name and namespace".to_owned(),
        _ => "check its name and namespace, declare it, or give a limit (--max-locks, max_locks)".to_owned(),
    };
    match (may_be_lost, terms.require_declared) {
        (true, _) => Error::unavailable(format!("{id} is not declared just now, and Redis may have lost that: {fix}")),
        (false, true) => Error::undeclared(format!("{id} is not declared, and declarations are required: {fix}")),
        (false, false) => Error::undeclared(format!("{id} is not declared, and the request names no limit: {fix}")),
    }
}

/// Refuses it if a declaration is required, by the view that has just come.
pub(crate) async fn check(session: &SharedSession, resource: &Resource, terms: &Terms) -> Result<()> {
    if is_refused(session, resource, terms) {
        return Err(Box::pin(refusal(session, resource, terms)).await);
    }
    Ok(())
}

/// The same, before a change that could not be taken back.
pub(crate) async fn check_first(session: &SharedSession, resource: &Resource, terms: &Terms) -> Result<()> {
    if terms.require_declared {
        session.call(resource, Op::Read { watch: false }).await?;
    }
    check(session, resource, terms).await
}
