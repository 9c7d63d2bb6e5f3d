//! What the analysis derives, shape by shape, from SQL in the forms that Postgres prints. `tests/differential` checks it against Postgres.

use proptest::prelude::*;

use super::*;

const SCHEMA: [(&str, &str); 5] = [
    ("post", "id slug:text author title:text at:other interval:text system_user:text"),
    ("person", "id name:text email:other"),
    ("note", "id post author body:text"),
    ("secret", "id owner body:text"),
    ("titled", "id title:text"),
];

/// `$1` is an integer, `$2` text and the setting `app.who`, and `$3` an array of integers.
fn facts(relations: &[&str]) -> Facts {
    let column = |spelt: &str| {
        let (name, kind) = spelt.split_once(':').unwrap_or((spelt, "integer"));
        let class = serde_json::from_value(kind.into()).ok();
        ColumnFacts {
            name: name.into(),
            class,
            is_not_null: true,
            is_citext: kind == "citext",
            is_unique: matches!(name, "id" | "slug"),
            is_distinctive: matches!(name, "id" | "slug"),
            ..ColumnFacts::default()
        }
    };
    let relation = |(name, columns): &(&str, &str)| RelationFacts {
        schema: "public".into(),
        name: (*name).into(),
        is_on_search_path: true,
        is_read: true,
        kind: match *name {
            "titled" => RelationKind::View { query: "SELECT post.id, post.title FROM post".into(), is_owners: true },
            "secret" => RelationKind::Table {
                has_row_security: true,
                policies: vec!["(owner IN (SELECT person.id FROM person))".into()],
                own_condition: None,
            },
            _ => RelationKind::Table { has_row_security: false, policies: Vec::new(), own_condition: None },
        },
        columns: columns.split(' ').map(column).collect(),
    };
    let param = |(class, is_array)| {
        let setting = (class == Class::Text).then(|| "app.who".into());
        ParamFacts {
            name: format!("{class:?}").to_lowercase(),
            class: Some(class),
            is_array,
            sql: "?".into(),
            setting,
            is_identity: false,
        }
    };
    let functions = [
        (
            "uid",
            " select coalesce(nullif(current_setting('app.who', true), ''), current_setting('b.c')::jsonb ->> 'sub')::int; ",
        ),
        ("wrapped", "BEGIN\n  RETURN auth.uid();\nEND;"),
        ("guarded", "begin return uid(); exception when others then return 1; end"),
        ("looping", "select looping()"),
    ];
    Facts {
        relations: SCHEMA.iter().filter(|(name, _)| relations.contains(name)).map(relation).collect(),
        params: [(Class::Integer, false), (Class::Text, false), (Class::Integer, true)].map(param).into(),
        plain_functions: functions.map(|(name, body)| (name.into(), (body.into(), Class::Integer))).into(),
        own_types: [("folded".into(), false)].into(),
        ..Facts::default()
    }
}

fn derived(relations: &[&str], sql: &str) -> String {
    let facts = facts(relations);
    let plan = match Analysis::of(sql, &facts) {
        Ok(analysis) => analysis.plan(),
        Err(NotUnderstood(why)) => return why,
    };
    let described = |witness: &usize| plan.witnesses[*witness].description.replace("public.", "");
    let part = |part: &Part| match part {
        Part::Rows { column, values, by } => {
            let column = format!(
                "{column}{}",
                [(Match::Folded, ":folded"), (Match::Like, ":like")]
                    .iter()
                    .find(|(it, _)| it == by)
                    .map_or("", |it| it.1)
            );
            match values {
                Values::Param(param) | Values::Parsed(param, _) => format!("{column}=${}", param + 1),
                Values::Setting(..) => format!("{column}=who"),
                Values::Constant(text) => format!("{column}={text}"),
                Values::Witness(at) => format!("{column}<{}", described(at)),
            }
        }
        Part::UnlessNull(param) => format!("${}?", param + 1),
        Part::Unless(at) => format!("{}?", described(at)),
    };
    let dependency = |dependency: &Dependency| {
        let covers = dependency.covers.iter().map(|cover| Vec::from_iter(cover.iter().map(part)).join("|"));
        let covers = covers.chain(
            dependency.within.iter().map(|within| format!("&{}", Vec::from_iter(within.iter().map(part)).join("|"))),
        );
        let columns = Vec::from_iter(dependency.columns.iter().flatten().cloned());
        format!(
            "{}[{}]({})",
            facts.relations[dependency.relation].name,
            Vec::from_iter(covers).join(";"),
            columns.join(" ")
        )
    };
    Vec::from_iter(plan.dependencies.iter().map(dependency)).join(" ")
}

#[test]
fn rows_follow_from_parameters_and_constants() {
    for (condition, expected) in [
        ("id = $1", "post[id=$1](id)"),
        ("$2 = slug and author = 3", "post[slug=$2](author slug)"),
        ("id = any ($3::int[])", "post[id=$3](id)"),
        ("id = any (array[07, $1])", "post[id=7|id=$1](id)"),
        ("id = $1 or slug = 'a'", "post[id=$1|slug=a](id slug)"),
        ("($1 is null or author = $1)", "post[author=$1|$1?](author)"),
        ("not (author is distinct from $1)", "post[author=$1|$1?](author)"),
        ("id = $1 or title > 'a'", "post[](id title)"),
        ("not id = $1", "post[](id)"),
        ("slug = $2::varchar(3)", "post[slug<:text::VARCHAR(3)](slug)"),
        ("id = '-1'::integer and \"interval\" > 'a'", "post[id=-1](id interval)"),
        (
            "id = $1 and \"system_user\" > SYSTEM_USER and at > now() - '1 day'::interval",
            "post[id=$1](at id system_user)",
        ),
        ("id in (select unnest($3))", "post[id=$3](id)"),
        ("(slug)::text = any ((array['a'::varchar, 'b'::varchar])::text[])", "post[slug=a|slug=b](slug)"),
        ("coalesce($1, author) = author", "post[author=$1|$1?](author)"),
        ("(post.*, id) = ($1, $1)", "post[](at author id interval slug system_user title)"),
        ("(id)::numeric = 1.0", "post[](id)"),
    ] {
        assert_eq!(
            derived(&["post"], &format!("select count(*) from post where {condition}")),
            expected,
            "{condition}"
        );
    }
}

#[test]
fn a_setting_counts_as_its_parameter_only_where_it_is_sure_to_be_that() {
    let covers = |condition: &str| {
        let derived = derived(&["post"], &format!("select 1 from post where {condition}"));
        derived.split(['[', ']']).nth(1).unwrap().to_owned()
    };
    for condition in [
        "author = (current_setting('App.Who'::text, true))::integer",
        "author = (select nullif(current_setting('app.who'), ''::text)::bigint as me)",
        "(author)::text = current_setting('app.who')",
        "auth.uid() = author",
        "author = (select wrapped())",
    ] {
        assert_eq!(covers(condition), "author=who", "{condition}");
    }
    assert_eq!(covers("id = $1 and author = uid()"), "id=$1;&author=who");
    for condition in [
        "author = current_setting('app.other')::int",
        "author = coalesce(nullif(current_setting('app.who'), '7'), '8')::int",
        "author = coalesce(current_setting('app.who'), title)::int",
        "author = coalesce((select uid() where false), 1)",
        "title = current_setting('app.who')::int::text",
        "title = current_setting('app.who')::char(1)",
        "title = coalesce(current_setting('app.who'), 'none'::folded)",
        "author = guarded()",
        "author = looping()",
    ] {
        assert!(!covers(condition).contains("=who"), "{condition}");
    }
}

#[test]
fn covers_pass_through_joins_only_in_the_right_direction() {
    for (sql, expected) in [
        (
            "select body from post p join note n on n.post = p.id where p.id = $1",
            "post[id=$1](id) note[post=$1](body post)",
        ),
        (
            "select body from post p left join note n on n.post = p.id where slug = $2",
            "post[slug=$2](id slug) note[post<post.id](body post)",
        ),
        (
            "select 1 from post p left join note n on n.post = p.id and n.id = $1 and p.id = $1",
            "post[](id) note[id=$1](id post)",
        ),
        ("select 1 from post p full join note n on n.post = p.id and p.id = $1", "post[](id) note[](post)"),
        (
            "select 1 from post join note using (author) where author = $1",
            "post[author=$1](author) note[author=$1](author)",
        ),
        (
            "select 1 from post p where exists (select body from note where post = p.id and id = $1)",
            "post[id<note.post](id) note[id=$1](id post)",
        ),
        (
            "select 1 from post where id in (select post from note) and slug = $2",
            "post[slug=$2](id slug) note[post<post.id](post)",
        ),
        ("select 1 from post where id not in (select post from note) and id = $1", "post[id=$1](id) note[](post)"),
        ("select id in (select post from note) from post where id = $1", "post[id=$1](id) note[](post)"),
        (
            "select x.body from post p, lateral (select body from note where post = p.id limit 1) x where p.id = $1",
            "post[id=$1](id) note[post=$1](body post)",
        ),
        (
            "select id from (select id from post union all select post from note) x where id = $1",
            "post[id=$1](id) note[post=$1](post)",
        ),
    ] {
        assert_eq!(derived(&["post", "note"], sql), expected, "{sql}");
    }
}

#[test]
fn nothing_passes_into_a_subquery_that_looks_at_its_other_rows() {
    let inner = |sql: &str| derived(&["post"], &format!("select author from ({sql}) x where author = $1"));
    assert_eq!(inner("select author, title from post"), "post[author=$1](author)");
    assert_eq!(inner("select author, max(title) as last from post group by 1"), "post[author=$1](author)");
    for closed in [
        "select author from post limit 5",
        "select author, rank() over () as place from post",
        "select distinct on (true) author from post",
        "select author from post group by rollup (author)",
    ] {
        assert_eq!(inner(closed), "post[](author)", "{closed}");
    }
}

#[test]
fn other_filters_and_rankings_name_their_rows_by_key() {
    assert_eq!(
        derived(&["person"], "select name from person where lower(email) = $2"),
        "person[](email) person[id<the rows that pass the filter](email id name)"
    );
    assert_eq!(
        derived(
            &["post", "person"],
            "select title, name from post join person u on u.id = author order by at desc offset 1 rows fetch next $1 rows only"
        ),
        "post[](at author) person[](id) post[id<the rows that come first](id title) person[id<the rows that come first](id name)"
    );
}

#[test]
fn names_mean_what_they_mean_to_postgres() {
    assert_eq!(
        derived(&["note"], "with post as (select id from note) select id from post where id = $1"),
        "note[id=$1](id)"
    );
    assert_eq!(derived(&["post", "titled"], "select 1 from titled t where t.\"id\" = $1"), "post[id=$1](id)");
    assert_eq!(derived(&["person"], "select to_json(p) from person p where id = $1"), "person[id=$1](email id name)");
    assert_eq!(
        derived(&["post", "note"], "select (select count(*) from note where id = $1 and title = body) from post"),
        "post[](title) note[id=$1](body id)"
    );
    assert_eq!(
        derived(&["person", "secret"], "select body from secret where id = $1"),
        "secret[id=$1](body id owner) person[](id)"
    );
}

#[test]
fn what_is_not_understood_says_why() {
    for (sql, why) in [
        ("select xmin from post", "the system column xmin"),
        ("select post.headline from post", "cannot tell what `post.headline` is"),
        ("select 1 from post tablesample system (1)", "reads from `post TABLESAMPLE"),
        ("select 1", "where the SQL reads public.post"),
        ("select 1 from post, person", "cannot tell what `person` is"),
        ("select id from post post post", "cannot read the SQL"),
        (&format!("select 1{} from post", " + 1".repeat(5000)), "nested too deeply"),
        (&format!("select 1 from post{}", " union select 1".repeat(3000)), "too long"),
    ] {
        assert!(derived(&["post"], sql).contains(why), "{sql}: {}", derived(&["post"], sql));
    }
}

#[test]
fn a_column_that_postgres_found_and_the_walk_did_not_makes_it_give_up() {
    let mut facts = facts(&["post"]);
    facts.relations[0].columns[3].is_named = true;
    assert!(Analysis::of("select id from (select id, title from post) p", &facts).is_ok());
    let missed = Analysis::of("select id from post", &facts).err().unwrap();
    assert_eq!(missed.0, "Levee cannot tell where the SQL reads public.post.title");
}

#[test]
fn an_aggregate_that_hides_in_exists_ties_nothing_to_it() {
    for inner in ["count(*) from note n", "n.count from (select id, post, 1 from note) n", "1 from note n"] {
        let window = if inner.starts_with('1') { "window w as (order by count(*))" } else { "" };
        let sql =
            format!("select 1 from post p where exists (select {inner} where n.id = $1 and n.post = p.id {window})");
        assert!(derived(&["post", "note"], &sql).starts_with("post[]("), "{sql}");
    }
}

#[test]
fn a_chain_of_ctes_that_each_use_a_column_thrice_takes_little_room() {
    let chain: String =
        (1..22).map(|level| format!(", c{level} as (select a + a + a as a from c{})", level - 1)).collect();
    let sql = format!("with c0 as (select author as a from post where id = $1){chain} select a from c21");
    assert_eq!(derived(&["post"], &sql), "post[id=$1](author id)");
}

#[test]
fn a_list_is_proven_only_if_it_covers_every_occurrence() {
    let facts = facts(&["post"]);
    let proves = |sql: &str| Analysis::of(sql, &facts).unwrap().proves(0, &[("author", 0)]);
    assert!(proves("select 1 from post where slug = $2 and author = $1"));
    assert!(proves("select 1 from post a join post b using (author) where a.author = $1"));
    assert!(!proves("select 1 from post a join post b using (title) where a.author = $1"));
    assert!(!proves("select 1 from post where author = $1 or id = $1"));
}

const WORDS: &[&str] = &[
    "select",
    "from",
    "where",
    "post",
    "p",
    "id",
    "p.id",
    "slug",
    "*",
    "p.*",
    "=",
    "$1",
    "$2",
    "$3",
    "$9",
    "1",
    "'a'",
    ",",
    "(",
    ")",
    "(select",
    "and",
    "or",
    "in",
    "any",
    "join post",
    "left join post",
    "on",
    "using (id)",
    "union",
    "order by",
    "limit",
    "group by",
    "with",
    "as",
    "exists",
    "unnest($3)",
    "::int",
    "is null",
    "lateral",
    "[1]",
    "distinct",
];

proptest! {
    #![proptest_config(crate::testing::seeded(4096))]

    #[test]
    fn no_text_makes_it_panic_or_lose_the_table(words in prop::collection::vec(prop::sample::select(WORDS), 0..7)) {
        let facts = facts(&["post"]);
        for sql in [format!("select id from post p {}", words.join(" ")), format!("select {} from post p where id = $1", words.join(" "))] {
            if let Ok(analysis) = Analysis::of(&sql, &facts) {
                prop_assert!(!analysis.plan().dependencies.is_empty());
            }
        }
    }
}
