//! What operators see of the sharing.

use std::time::Duration;

use prometheus::IntCounter;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = LogRole)]
pub enum Role {
    /// It reads the database's changes for the fleet.
    Reader,
    /// It takes them from the reader.
    Follower,
    /// It reads them for itself, or tries to.
    #[default]
    Alone,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Reader, Self::Follower, Self::Alone];

    pub fn name(self) -> &'static str {
        ["reader", "follower", "alone"][self as usize]
    }
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct SharingStatus {
    /// This instance's host and id.
    pub instance: String,
    pub role: Role,
    /// Why it is `alone`.
    pub reason: Option<String>,
    pub reader: Option<String>,
    /// On the WAL, the instance that keeps a copy of the reader's slot.
    pub spare: Option<String>,
    /// The other instances. Only the reader lists them.
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct MemberStatus {
    pub instance: String,
    pub role: Role,
    /// How old its news of the database was at its last heartbeat.
    pub lag_seconds: f64,
}

#[derive(Clone)]
pub struct Counters {
    pub holes: IntCounter,
    pub unreadable: IntCounter,
}

/// What an instance tells the reader with its heartbeat.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Note {
    pub interest: u64,
    pub role: Role,
    pub lag: Duration,
}

impl Note {
    pub fn encode(self) -> String {
        format!("1 {:016x} {} {}", self.interest, self.role.name(), self.lag.as_millis())
    }

    pub fn decode(text: &str) -> Option<Self> {
        let ["1", interest, role, lag] = Vec::from_iter(text.split(' '))[..] else { return None };
        Some(Self {
            interest: u64::from_str_radix(interest, 16).ok()?,
            role: Role::ALL.into_iter().find(|known| known.name() == role)?,
            lag: Duration::from_millis(lag.parse().ok()?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn version_one_of_a_note_stays_as_it_is() {
        let note = Note { interest: 255, role: Role::Follower, lag: Duration::from_millis(12) };
        assert_eq!(note.encode(), "1 00000000000000ff follower 12");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_note_is_read_back_and_other_versions_are_not(interest: u64, role in 0..3usize, lag: u64) {
            let note = Note { interest, role: Role::ALL[role], lag: Duration::from_millis(lag) };
            prop_assert_eq!(Note::decode(&note.encode()), Some(note));
            prop_assert_eq!(Note::decode(&format!("2{}", &note.encode()[1..])), None);
        }
    }
}
