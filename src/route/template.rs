//! Text with `{name}` holes: a route's path and its tags.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// What a client escapes before it sends a path.
const ESCAPED_IN_PATHS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// The most parameters that one path may hold.
const MAX_PATH_PARAMS: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub enum Piece {
    Text(String),
    Hole(String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Template(pub Vec<Piece>);

impl Template {
    pub fn parse(mut text: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while !text.is_empty() {
            let (literal, rest) = text.split_at(text.find(['{', '}']).unwrap_or(text.len()));
            if !literal.is_empty() {
                pieces.push(Piece::Text(literal.to_owned()));
                text = rest;
                continue;
            }
            let (name, rest) =
                (rest.strip_prefix('{').and_then(|rest| rest.split_once('}'))).ok_or("its braces do not pair up")?;
            if name.is_empty() || !name.chars().all(|letter| letter.is_alphanumeric() || letter == '_') {
                return Err(format!("`{{{name}}}` is not a parameter name"));
            }
            pieces.push(Piece::Hole(name.to_owned()));
            text = rest;
        }
        Ok(Self(pieces))
    }

    pub fn holes(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Hole(name) => Some(name.as_str()),
            Piece::Text(_) => None,
        })
    }

    pub fn fill(&self, mut value: impl FnMut(&str) -> String) -> String {
        (self.0.iter())
            .map(|piece| match piece {
                Piece::Text(text) => text.clone(),
                Piece::Hole(name) => value(name),
            })
            .collect()
    }
}

/// A route's path. Each hole is a whole segment.
#[derive(Debug, Clone)]
pub struct PathTemplate(Template);

impl PathTemplate {
    pub fn parse(path: &str) -> Result<Self, String> {
        if !path.starts_with('/') {
            return Err("it does not start with `/`".into());
        }
        if path.contains(['?', '#']) {
            return Err("it holds `?` or `#`; query parameters come from the SQL alone".into());
        }
        for segment in path.split('/') {
            if let Some(name) = segment.strip_prefix(':') {
                return Err(format!("`:{name}` is SQL's spelling; in a path write `{{{name}}}`"));
            }
            if Template::parse(segment)?.0.len() > 1 {
                return Err(format!("`{segment}` mixes a parameter with other text in one segment"));
            }
        }
        let mut template = Template::parse(path)?;
        let holes: Vec<&str> = template.holes().collect();
        if holes.len() > MAX_PATH_PARAMS {
            return Err(format!("it has more than {MAX_PATH_PARAMS} parameters"));
        }
        if let Some((_, name)) = (holes.iter().enumerate()).find(|(index, name)| holes[..*index].contains(name)) {
            return Err(format!("`{{{name}}}` appears twice"));
        }
        for piece in &mut template.0 {
            if let Piece::Text(text) = piece {
                *text = utf8_percent_encode(text, ESCAPED_IN_PATHS).to_string();
            }
        }
        Ok(Self(template))
    }

    pub fn holes(&self) -> impl Iterator<Item = &str> {
        self.0.holes()
    }

    pub fn fill(&self, value: impl FnMut(&str) -> String) -> String {
        self.0.fill(value)
    }

    /// The path with its holes numbered. Two paths clash when their shapes are equal.
    pub fn shape(&self) -> String {
        let mut count = 0;
        self.0.fill(|_| {
            count += 1;
            format!("{{p{count}}}")
        })
    }
}

impl std::fmt::Display for PathTemplate {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0.fill(|name| format!("{{{name}}}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn paths_that_differ_only_in_names_have_one_shape() {
        let shape = |path| PathTemplate::parse(path).unwrap().shape();
        assert_eq!(shape("/a/{x}/b/{y}"), shape("/a/{y}/b/{z}"));
        assert_ne!(shape("/a/{x}"), shape("/a/x"));
    }

    #[test]
    fn malformed_paths_are_refused() {
        for path in ["a", "/a?x=1", "/:id", "/{a}.json", "/{a}/{a}", "/{", "/}", "/{}", "/{*rest}"] {
            assert!(PathTemplate::parse(path).is_err(), "{path}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_parsed_template_prints_as_it_was_written(text in "[a{}:é/]{0,10}") {
            if let Ok(template) = Template::parse(&text) {
                prop_assert_eq!(template.fill(|name| format!("{{{name}}}")), text);
            }
        }

        #[test]
        fn every_accepted_path_can_be_routed(path in r"/([ab*:%é ]{0,2}|\{[ab]\}|[{}/]){0,6}") {
            if let Ok(template) = PathTemplate::parse(&path) {
                prop_assert!(matchit::Router::new().insert(template.shape(), ()).is_ok());
            }
        }
    }
}
