//! Splits SQL or PL/pgSQL into tokens, as Postgres does.

use std::ops::Range;

use crate::diagnosis::Diagnosis;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Word,
    QuotedName,
    /// In quotes of any kind.
    Text,
    /// `:name`.
    Parameter,
    NumberedParameter,
    Semicolon,
    /// `::`, or one byte.
    Other,
}

pub type Token = (Kind, Range<usize>);

/// The name that a token spells, as Postgres reads it.
pub fn name(sql: &str, (kind, span): &Token) -> Option<String> {
    match kind {
        Kind::Word => Some(sql[span.clone()].to_ascii_lowercase()),
        Kind::QuotedName => Some(sql[span.start + 1..span.end - 1].replace("\"\"", "\"")),
        _ => None,
    }
}

pub(super) fn error(offset: usize, cause: &str, help: &str) -> (usize, Diagnosis) {
    (offset, Diagnosis::new(cause, help))
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn continues_name(byte: u8) -> bool {
    starts_name(byte) || byte.is_ascii_digit()
}

/// Leaves out spaces and comments. A mistake comes with its offset.
pub fn tokenize(sql: &str) -> Result<Vec<Token>, (usize, Diagnosis)> {
    let bytes = sql.as_bytes();
    let run = |from: usize, keep: fn(u8) -> bool| from + bytes[from..].iter().take_while(|byte| keep(**byte)).count();
    let mut tokens = Vec::new();
    let mut open_brackets: Vec<usize> = Vec::new();
    let mut at = 0;
    while let Some(&byte) = bytes.get(at) {
        let next = bytes.get(at + 1).copied().unwrap_or(0);
        let unclosed = |cause| error(at, cause, "close it");
        let quoted = |from, backslashes| {
            end_of_quoted(bytes, from, backslashes).ok_or_else(|| unclosed("a quote is never closed"))
        };
        let (kind, end) = match (byte, next) {
            (0, _) => return Err(error(at, "the SQL holds a NUL character", "remove it")),
            _ if byte.is_ascii_whitespace() => (None, at + 1),
            (b'-', b'-') => (None, run(at, |byte| byte != b'\n' && byte != b'\r')),
            (b'/', b'*') => (None, end_of_comment(bytes, at).ok_or_else(|| unclosed("a comment is never closed"))?),
            (b'"', _) => (Some(Kind::QuotedName), quoted(at, false)?),
            (b'\'', _) => (Some(Kind::Text), quoted(at, false)?),
            (b'e' | b'E', b'\'') => (Some(Kind::Text), quoted(at + 1, true)?),
            (b'$', b'0'..=b'9') => (Some(Kind::NumberedParameter), run(at + 1, |byte| byte.is_ascii_digit())),
            (b'$', _) if bytes.get(run(at + 1, continues_name)) == Some(&b'$') => {
                let body = run(at + 1, continues_name) + 1;
                let length =
                    sql[body..].find(&sql[at..body]).ok_or_else(|| unclosed("a dollar quote is never closed"))?;
                (Some(Kind::Text), body + length + (body - at))
            }
            (b':', b':') => (Some(Kind::Other), at + 2),
            (b':', _) if starts_name(next) && !is_separator(bytes, at, &open_brackets) => {
                (Some(Kind::Parameter), run(at + 1, continues_name))
            }
            (b';', _) => (Some(Kind::Semicolon), at + 1),
            (b'(' | b'[', _) => {
                open_brackets.push(at);
                (Some(Kind::Other), at + 1)
            }
            (b')' | b']', _) => {
                open_brackets.pop().ok_or_else(|| error(at, "a bracket is closed but never opened", "remove it"))?;
                (Some(Kind::Other), at + 1)
            }
            _ if starts_name(byte) => (Some(Kind::Word), run(at, |byte| continues_name(byte) || byte == b'$')),
            _ => (Some(Kind::Other), at + 1),
        };
        tokens.extend(kind.map(|kind| (kind, at..end)));
        at = end;
    }
    match open_brackets.pop() {
        Some(offset) => Err(error(offset, "a bracket is never closed", "close it")),
        None => Ok(tokens),
    }
}

/// Whether this colon is the one in `arr[low:high]` or `json_object('key':value)`.
fn is_separator(bytes: &[u8], colon: usize, open_brackets: &[usize]) -> bool {
    let Some(&before) = bytes[..colon].last() else {
        return false;
    };
    let in_subscript = open_brackets.last().is_some_and(|open| bytes[*open] == b'[');
    before == b'\'' || (in_subscript && (continues_name(before) || b")]\"".contains(&before)))
}

fn end_of_quoted(bytes: &[u8], open: usize, backslashes: bool) -> Option<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    loop {
        match *bytes.get(at)? {
            b'\\' if backslashes => at += 2,
            byte if byte == quote && bytes.get(at + 1) == Some(&quote) => at += 2,
            byte if byte == quote => match continuation(bytes, at + 1).filter(|_| backslashes) {
                Some(next) => at = next + 1,
                None => return Some(at + 1),
            },
            _ => at += 1,
        }
    }
}

/// A quote on a later line goes on with the same literal, and so with its backslashes.
fn continuation(bytes: &[u8], mut at: usize) -> Option<usize> {
    let (mut has_newline, mut is_comment) = (false, false);
    loop {
        match bytes.get(at)? {
            b'\n' | b'\r' => (has_newline, is_comment) = (true, false),
            b'-' if bytes.get(at + 1) == Some(&b'-') => is_comment = true,
            byte if is_comment || byte.is_ascii_whitespace() => {}
            byte => return (has_newline && *byte == b'\'').then_some(at),
        }
        at += 1;
    }
}

fn end_of_comment(bytes: &[u8], open: usize) -> Option<usize> {
    let (mut at, mut depth) = (open + 2, 1);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}
