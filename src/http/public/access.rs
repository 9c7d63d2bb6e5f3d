//! Whether a caller may use a route.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::http::problem::Problem;
use crate::identity::{KeyRing, Refusal, Token};
use crate::route::Allow;
use crate::service::{Caller, Service};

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

/// Returns the caller's token, if it needed one and has one.
pub fn check(service: &Service, allow: &Allow, headers: &HeaderMap) -> Result<Option<Arc<Token>>, Denial> {
    if *allow == Allow::Public {
        return Ok(None);
    }
    let credentials = service.credentials.load();
    let problem = match (credentials.caller(headers), allow) {
        (Caller::Token(_), Allow::Keys(_)) => Problem::forbidden("this route takes only API keys"),
        (Caller::Token(token), _) => return Ok(Some(token)),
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
            let lacks_keys = matches!(refusal, Refusal::NoKeys | Refusal::UnknownKey);
            let lacking = credentials.verifier.as_ref().filter(|_| lacks_keys).map(|verifier| verifier.ring.clone());
            return Err(Denial { problem, lacking });
        }
    };
    Err(problem.into())
}
