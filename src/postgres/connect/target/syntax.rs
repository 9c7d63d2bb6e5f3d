//! Splits a connection string into its settings. No error repeats any of it, since it may hold a password.

use percent_encoding::percent_decode_str;

/// Whose conventions it follows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Dialect {
    /// Also Prisma's and node-postgres's.
    Libpq,
    SqlAlchemy,
    Jdbc,
}

/// In order. A later one overrides an earlier.
pub type Pairs = Vec<(String, String)>;

pub fn split(text: &str) -> Result<(Dialect, Pairs), &'static str> {
    let text = text.trim();
    let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('=')) else {
        return Ok((
            Dialect::Libpq,
            keywords(text).ok_or("it is neither a URL nor a list like `host=db dbname=shop`")?,
        ));
    };
    let dialect = match scheme.to_ascii_lowercase().as_str() {
        "postgres" | "postgresql" | "postgis" | "pgsql" => Dialect::Libpq,
        "jdbc:postgresql" => Dialect::Jdbc,
        other if other.starts_with("postgresql+") || other.starts_with("postgres+") => Dialect::SqlAlchemy,
        _ => return Err("it must start with postgres:// or postgresql://"),
    };
    Ok((dialect, url(rest, dialect)?))
}

fn url(text: &str, dialect: Dialect) -> Result<Pairs, &'static str> {
    let (place, query) = text.split_once('?').unwrap_or((text, ""));
    let (authority, database) = place.split_once('/').unwrap_or((place, ""));
    let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (names, ports): (Vec<&str>, Vec<&str>) = hosts.split(',').map(host_and_port).unzip();
    let may_be_a_password = database.contains('@') && !authority.contains('@') && authority.contains(':');
    if may_be_a_password || ports.iter().any(|port| !port.is_empty() && port.parse::<u16>().is_err()) {
        return Err("it has a port that is no number, or a `/` or `?` in its password");
    }
    let (names, ports) = (names.join(","), ports.join(","));
    let mut pairs = Pairs::new();
    for (name, value) in
        [("user", user), ("password", password), ("host", &names), ("port", &ports), ("dbname", database)]
    {
        if !value.is_empty() {
            pairs.push((name.into(), decode(value)?));
        }
    }
    let mut host_in_query: Option<usize> = None;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        if name.contains('@') {
            return Err("it has a `?` in its password");
        }
        let name = decode(name)?;
        // To libpq a `+` is itself, but where spaces are usual, many encoders write them so.
        let has_spaces = dialect != Dialect::Libpq || name.starts_with("options") || name == "application_name";
        let value = decode(&if has_spaces { value.replace('+', " ") } else { value.to_owned() })?;
        match host_in_query {
            // SQLAlchemy's way to list several.
            Some(first) if name == "host" => pairs[first].1 += &format!(",{value}"),
            _ => {
                host_in_query = host_in_query.or((name == "host").then_some(pairs.len()));
                pairs.push((name, value));
            }
        }
    }
    Ok(pairs)
}

/// The port is empty if there is none. An IPv6 address needs brackets to have one.
pub fn host_and_port(text: &str) -> (&str, &str) {
    if let Some((address, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        return (address, rest.trim_start_matches(':'));
    }
    text.split_once(':').filter(|(host, port)| !host.starts_with('/') && !port.contains(':')).unwrap_or((text, ""))
}

fn decode(text: &str) -> Result<String, &'static str> {
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| "it has a %-escape that is not UTF-8")?.into())
}

/// `name=value`, separated by spaces. A value may be in single quotes, and a backslash escapes.
fn keywords(mut text: &str) -> Option<Pairs> {
    let mut pairs = Pairs::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=').map(|(name, rest)| (name.trim_end(), rest.trim_start()))?;
        if name.is_empty() || !name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_') {
            return None;
        }
        let quoted = rest.strip_prefix('\'');
        let (mut letters, mut value) = (quoted.unwrap_or(rest).chars(), String::new());
        loop {
            match (letters.next(), quoted) {
                (Some('\\'), _) => value.extend(letters.next()),
                (Some('\''), Some(_)) | (None, None) => break,
                (Some(letter), None) if letter.is_ascii_whitespace() => break,
                (Some(letter), _) => value.push(letter),
                (None, Some(_)) => return None,
            }
        }
        pairs.push((name.into(), value));
        text = letters.as_str().trim_start();
    }
    Some(pairs).filter(|pairs| !pairs.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn every_form_gives_back_the_values_that_were_written(
            [user, password, dbname] in prop::array::uniform3(r"[a-z:/@?&=+%#', \\é]{1,6}"),
        ) {
            let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
            let quoted = |text: &str| format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"));
            let (u, p, d) = (escaped(&user), escaped(&password), escaped(&dbname));
            for text in [
                format!("postgres://{u}:{p}@a:1,[::1]/{d}"),
                format!("jdbc:postgresql://?user={u}&password={p}&host=a&host=::1&port=1,&dbname={d}"),
                format!("user = {} password={}\thost=a,::1 port=1, dbname={}", quoted(&user), quoted(&password), quoted(&dbname)),
            ] {
                let values = Vec::from_iter(split(&text).unwrap().1.into_iter().map(|(_, value)| value));
                prop_assert_eq!(values, [&user, &password, "a,::1", "1,", &dbname]);
            }
        }

        #[test]
        fn any_text_is_refused_or_has_only_its_own_letters(text in r"(postgres://)?[a1:/@?&=\[\],' \\é]{0,16}") {
            for (_, value) in split(&text).map(|(_, pairs)| pairs).unwrap_or_default() {
                prop_assert!(value.chars().all(|letter| letter == ',' || text.contains(letter)));
            }
        }
    }
}
