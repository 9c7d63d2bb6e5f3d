//! Guesses from names what should not be served. It errs on the side of hiding.

use crate::postgres::compile::tables::TableColumn;

/// These count as whole words, also with an `s` at the end.
const WORDS: &[&str] = &[
    "2fa",
    "auth",
    "bearer",
    "cookie",
    "cvc",
    "cvv",
    "digest",
    "dsn",
    "ha1",
    "ha1b",
    "hash",
    "hashed",
    "header",
    "hmac",
    "iban",
    "jwk",
    "jwt",
    "mfa",
    "nonce",
    "otp",
    "pass",
    "passport",
    "pin",
    "psk",
    "pw",
    "pwd",
    "refresh",
    "salt",
    "seed",
    "signature",
    "sk",
    "ssn",
    "totp",
];
/// These count anywhere in a name, whatever separates its words.
const MARKS: &[&str] = &[
    "accountnumber",
    "databaseurl",
    "magiclink",
    "passhash",
    "routingnumber",
    "taxid",
    "accesscode",
    "accesskey",
    "activationcode",
    "apikey",
    "authcode",
    "authorization",
    "backupcode",
    "cardnumber",
    "challenge",
    "confirmationcode",
    "connectionstring",
    "credential",
    "creditcard",
    "crypt",
    "invitecode",
    "passcode",
    "passphrase",
    "passwd",
    "password",
    "private",
    "recovery",
    "resetcode",
    "scratchcode",
    "secret",
    "securityanswer",
    "session",
    "socialsecurity",
    "token",
    "twofactor",
    "verif",
    "webhookurl",
];
/// Such tables hold secrets under harmless names.
const TABLES: &[&str] = &[
    "config",
    "configuration",
    "env",
    "integration",
    "invitation",
    "invite",
    "option",
    "setting",
    "variable",
    "webhook",
];
const SCHEMAS: &[&str] =
    &["auth", "authentication", "identity", "keycloak", "pgsodium", "private", "security", "vault"];

/// In lower case, split at separators and at capitals.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (letter, previous) in name.chars().zip(" ".chars().chain(name.chars())) {
        spaced.extend((letter.is_uppercase() && !previous.is_uppercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn has_word(name: &str, wanted: &[&str]) -> bool {
    words(name).iter().any(|word| {
        [word, word.trim_end_matches('s'), word.trim_matches(char::is_numeric)].iter().any(|form| wanted.contains(form))
    })
}

fn looks_secret(name: &str) -> bool {
    let joined = words(name).concat();
    has_word(name, WORDS) || MARKS.iter().any(|mark| joined.contains(mark))
}

pub fn may_fill(schema: &str) -> bool {
    has_word(schema, SCHEMAS) || looks_secret(schema)
}

pub fn may_be_in(table: &str, column: &TableColumn) -> bool {
    let is_id_or_count =
        words(&column.name).last().is_some_and(|word| matches!(word.as_str(), "id" | "count" | "tokens"));
    // A flag, a time, a count or the number of a row is none, whatever it is called.
    if column.is_flag_or_time || (is_id_or_count && column.is_number) {
        return false;
    }
    let is_in_doubt =
        looks_secret(table) || has_word(table, &["key"]) || (has_word(table, TABLES) && column.key_order.is_none());
    (is_in_doubt && !column.is_number)
        || looks_secret(&column.name)
        || (column.key_order.is_none() && has_word(&column.name, &["key"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_goes_by_the_column_its_type_and_its_table() {
        let hides = |spelt: &str| {
            let (table, name) = spelt.split_once('.').unwrap();
            let column = TableColumn {
                name: name.trim_end_matches(['#', '?', '!']).into(),
                is_number: name.ends_with('#'),
                is_flag_or_time: name.ends_with('?'),
                key_order: name.ends_with('!').then_some(1),
                ..TableColumn::default()
            };
            may_be_in(table, &column)
        };
        // `#` marks a number, `?` a flag, and `!` a primary key.
        for secret in [
            "app.hmac_key",
            "user.twoFactorBackupCodes",
            "subscriber.ha1",
            "login.auth_code",
            "api_keys.value",
            "user.pin#",
            "user.password2",
            "user.pw2",
            "visit.session_id",
            "sessions.id!",
            "site_settings.value",
            "user.APIKey",
            "user.passhash",
            "invitations.code",
        ] {
            assert!(hides(secret), "{secret}");
        }
        for plain in [
            "trip.passenger_count#",
            "api_keys.id#",
            "post.session_id#",
            "user.two_factor_enabled?",
            "book.author",
            "page.keywords",
            "settings.key!",
            "user.id!",
            "run.max_tokens#",
        ] {
            assert!(!hides(plain), "{plain}");
        }
    }
}
