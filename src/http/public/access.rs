//! Whether a caller may use a route.

use std::sync::Arc;

use http::StatusCode;

use crate::http::problem::Problem;
use crate::identity::{KeyRing, Refusal};
use crate::route::{Allow, Claim};
use crate::service::{Caller, Credentials};

const SEND_A_KEY: &str = "send an API key as `Authorization: Bearer <key>`";

pub struct Denial {
    pub problem: Problem,
    /// Set if newer keys in this ring might let the caller in.
    pub lacking: Option<Arc<KeyRing>>,
}

impl From<Problem> for Denial {
    fn from(problem: Problem) -> Self {
        Self { problem, lacking: None }
    }
}

/// The ring whose newer keys might let this caller in.
pub fn lacking_keys(credentials: &Credentials, caller: &Caller<'_>) -> Option<Arc<KeyRing>> {
    let lacks_keys = matches!(caller, Caller::Refused(Refusal::NoKeys | Refusal::UnknownKey));
    credentials.verifier.as_ref().filter(|_| lacks_keys).map(|verifier| verifier.ring.clone())
}

/// Returns the caller's claims, if it needed a token and has one.
pub fn check<'a>(
    credentials: &Credentials,
    caller: &'a Caller<'_>,
    allow: &Allow,
) -> Result<Option<&'a Claim>, Denial> {
    let problem = match (caller, allow) {
        (_, Allow::Public) => return Ok(None),
        (Caller::Token(_), Allow::Keys(_)) => Problem::forbidden("this route takes only API keys"),
        (Caller::Token(token), _) => return Ok(Some(&token.claims)),
        (Caller::ApiKey(_) | Caller::Unknown, Allow::Token) => {
            Problem::unauthorized("send a token as `Authorization: Bearer <token>`")
        }
        (Caller::ApiKey(name), Allow::Keys(allowed)) if !allowed.iter().any(|allowed| allowed == name) => {
            Problem::forbidden("this API key may not call this route")
        }
        (Caller::ApiKey(_), _) => return Ok(None),
        (Caller::Unknown | Caller::Refused(_), Allow::Keys(_)) => Problem::unauthorized(SEND_A_KEY),
        (Caller::Unknown, _) if credentials.verifier.is_none() => Problem::unauthorized(SEND_A_KEY),
        (Caller::Unknown, _) => Problem::unauthorized("send a token or an API key as `Authorization: Bearer <it>`"),
        (Caller::Refused(refusal), _) => {
            let problem = match refusal {
                Refusal::NoKeys => {
                    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "keys_unavailable", refusal.to_string())
                }
                _ => Problem::unauthorized(&refusal.to_string()),
            };
            return Err(Denial { problem, lacking: lacking_keys(credentials, caller) });
        }
    };
    Err(problem.into())
}
