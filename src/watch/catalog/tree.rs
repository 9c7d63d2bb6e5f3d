//! Reads the ids out of a `pg_node_tree`, in which Postgres keeps SQL that it has resolved.
//!
//! It looks for a few fields and passes over all else, without recursion. A name that looks like one of
//! those fields is not followed by a number, and so adds nothing.

use super::objects::FIRST_OWN_ID;
use super::references::References;

/// `pg_proc`'s two `current_setting`.
const CURRENT_SETTING: [u32; 2] = [2077, 3294];
const DEFAULT_COLLATION: u32 = 100;
/// In `:selectedCols`, column 1 is 8.
const FIRST_BIT: i32 = 7;
/// Smaller numbers in a field called `...type` are of an enum, such as a join's kind.
const FIRST_TYPE: u32 = 16;
const TYPE_FIELDS: [&str; 3] = ["type", "typeid", "typid"];
/// By `SQLValueFunction.op`. The others are the role's name, and the database's.
const VALUE_FUNCTIONS: [(u32, u32, &str); 6] = [
    (0, 0, "current_date"),
    (1, 2, "current_time"),
    (3, 4, "current_timestamp"),
    (5, 6, "localtime"),
    (7, 8, "localtimestamp"),
    (14, 14, "current_schema"),
];

pub fn read(tree: &str, found: &mut References) {
    let tokens = tokenize(tree);
    let (mut nodes, mut function, mut relation) = (Vec::new(), 0, 0);
    for (index, token) in tokens.iter().enumerate() {
        let rest = &tokens[index + 1..];
        let number = rest.first().and_then(|next| next.parse::<u32>().ok());
        match (*token, number) {
            ("{", _) => nodes.extend(rest.first()),
            ("}", _) => _ = nodes.pop(),
            ("COALESCEEXPR", _) => found.has_coalesce = true,
            ("COLLATEEXPR", _) if nodes.last() == Some(token) => found.has_collation = true,
            ("TABLESAMPLECLAUSE", _) if nodes.last() == Some(token) => _ = found.changing.insert("tablesample".into()),
            (":funcid", Some(id)) => {
                function = id;
                found.functions.insert(id);
                found.settings.extend(CURRENT_SETTING.contains(&id).then(|| first_argument(rest)));
            }
            // 1 and 2 are casts.
            (":funcformat", Some(0 | 3)) => _ = found.called_by_name.insert(function),
            (":funcformat", Some(_)) => _ = found.called_otherwise.insert(function),
            (":inputcollid", Some(id @ 1..)) => {
                found.collations.insert(id);
                found.passes_collation |=
                    nodes.last() == Some(&"FUNCEXPR") && function >= FIRST_OWN_ID && id != DEFAULT_COLLATION;
            }
            (":inputcollids", _) => found.collations.extend(list(rest)),
            (":aggfnoid" | ":winfnoid", Some(id)) => {
                found.functions.insert(id);
                found.called_by_name.insert(id);
            }
            (":startInRangeFunc" | ":endInRangeFunc", Some(id @ 1..)) => {
                found.functions.insert(id);
                found.called_otherwise.insert(id);
            }
            (":opno" | ":eqop" | ":sortop", Some(id @ 1..)) => _ = found.operators.insert(id),
            (":opnos", _) => found.operators.extend(list(rest)),
            (":relid", Some(id @ 1..)) => {
                relation = id;
                found.relations.insert(id);
            }
            (":selectedCols", _) => {
                found.columns.extend(list(rest).map(|bit| (relation, bit.cast_signed() - FIRST_BIT)))
            }
            (":op", Some(op)) if nodes.last() == Some(&"SQLVALUEFUNCTION") => {
                match VALUE_FUNCTIONS.iter().find(|(first, last, _)| (*first..=*last).contains(&op)) {
                    Some((.., keyword)) => _ = found.changing.insert((*keyword).into()),
                    None => found.reads_role_name = true,
                }
            }
            // The columns that `jsonb_to_record(...) r(x type)` or `xmltable` declares.
            (":funccoltypes" | ":coltypes", _) => {
                found.types.extend(list(rest));
                found.made_types.extend(list(rest));
            }
            (field, Some(id @ FIRST_TYPE..)) if TYPE_FIELDS.iter().any(|ending| field.ends_with(ending)) => {
                found.types.insert(id);
                found.made_types.extend((field != ":vartype").then_some(id));
                match nodes.last().copied() {
                    Some("COERCEVIAIO") => _ = found.parsed_types.insert(id),
                    Some("CONST") => _ = found.constant_types.insert(id),
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

/// Brackets and braces are tokens of their own, unless a backslash comes before them.
fn tokenize(tree: &str) -> Vec<&str> {
    let (mut tokens, mut start, mut is_escaped) = (Vec::new(), 0, false);
    for (at, byte) in tree.bytes().enumerate() {
        if !is_escaped && b" \n\t(){}".contains(&byte) {
            tokens.extend([&tree[start..at], tree[at..=at].trim()]);
            start = at + 1;
        }
        is_escaped = !is_escaped && byte == b'\\';
    }
    tokens.push(&tree[start..]);
    tokens.retain(|token| !token.is_empty());
    tokens
}

/// The numbers of `(o 1 2)` or `(b 1 2)`.
fn list<'a>(tokens: &'a [&str]) -> impl Iterator<Item = u32> + 'a {
    let numbers = if let ["(", "o" | "b", numbers @ ..] = tokens { numbers } else { &[] };
    numbers.iter().map_while(|number| number.parse().ok())
}

/// The text of a call's first argument, if that is a constant. Its bytes follow four of length.
fn first_argument(call: &[&str]) -> Option<String> {
    let [":args", "(", "{", "CONST", constant @ ..] = &call[call.iter().position(|token| *token == ":args")?..] else {
        return None;
    };
    let [_, _, "[", bytes @ ..] = &constant[constant.iter().position(|token| *token == ":constvalue")?..] else {
        return None;
    };
    let bytes = bytes.iter().map_while(|byte| byte.parse::<i16>().ok()).map(|byte| byte.to_le_bytes()[0]);
    Some(String::from_utf8(bytes.skip(4).collect()).ok()?.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// `select current_setting('a.B')::date as <name> from t`, without the fields that nobody reads.
    fn tree_with(name: &str) -> String {
        let escaped: String =
            name.chars().map(|it| if " (){}\\".contains(it) { format!("\\{it}") } else { it.into() }).collect();
        format!(
            "({{QUERY :commandType 1 :rtable ({{RANGETBLENTRY :eref {{ALIAS :aliasname {escaped} :colnames (\"id\")}} :relid 16384 \
             :selectedCols (b 8 10)}}) :targetList ({{TARGETENTRY :resname {escaped} :expr {{COERCEVIAIO :arg {{FUNCEXPR :funcid 2077 \
             :funcresulttype 25 :funcformat 0 :args ({{CONST :consttype 25 :constvalue 7 [ 28 0 0 0 97 46 66 ]}})}} :resulttype 1082}}}})}})"
        )
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn no_name_hides_an_id_or_adds_one(name in r"(:funcid|:relid|:opnos|:selectedCols|CONST|[ (){}\\é]|o 7){1,4}") {
            let mut found = References::default();
            read(&tree_with(&name), &mut found);
            let expected = References {
                functions: [2077].into(),
                called_by_name: [2077].into(),
                relations: [16384].into(),
                columns: [(16384, 1), (16384, 3)].into(),
                types: [25, 1082].into(),
                made_types: [25, 1082].into(),
                parsed_types: [1082].into(),
                constant_types: [25].into(),
                settings: [Some("a.b".into())].into(),
                ..References::default()
            };
            prop_assert_eq!(found, expected);
        }

        #[test]
        fn any_text_is_read_without_a_panic(tree in r"(:funcid 2077|:args|:constvalue|CONST|:opnos|[ (){}\[\\é1o]){0,16}") {
            read(&tree, &mut References::default());
        }
    }
}
