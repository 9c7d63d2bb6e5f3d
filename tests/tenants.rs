//! Row security, fed by `claim` and `setting` parameters.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::json;

use crate::support::tokens::token;
use crate::support::*;

const NOTES: &str = "
    create table note (tenant int, id int, slug text not null, body text not null default 'old', primary key (tenant, id));
    insert into note select tenant, id, 'slug-' || id from generate_series(1, 50) tenant, generate_series(1, 3) id;
    alter table note enable row level security;
    create policy own on note using (tenant = current_setting('app.tenant')::int)";
const TENANT: &str = "params.tenant = { claim = 'org', setting = 'app.tenant' }";

fn notes() -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(NOTES);
    postgres
}

fn of(tenant: usize) -> String {
    token(json!({"org": tenant}))
}

#[test]
fn fifty_tenants_on_two_connections_never_get_each_others_rows() {
    for is_pooled in [false, true] {
        let (postgres, valkey) = (notes(), Valkey::start());
        let (_pooler, port) = crate::pooler::start_pooler_as(&postgres, "reader", "");
        let direct = Config::new(&postgres).valkey(&valkey).with_tokens().set("postgres.max_connections", "1");
        let config = direct
            .route("/notes", "select tenant, body from note", &format!("watch = true\n{TENANT}"))
            .route("/slow", "select tenant from note where pg_sleep(9) is null", &format!("timeout = '20ms'\n{TENANT}"))
            .route("/fails", "select 1 / (id - id) from note", TENANT)
            .route("/left", "select current_setting('app.tenant', true) as value", "ttl = '0s'")
            .migrate();
        let config = if is_pooled { config.postgres_port(port) } else { config };
        let (instances, is_done, answered) =
            ([config.serve(), config.serve()], AtomicBool::new(false), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut writer = postgres.session();
                while !is_done.load(Ordering::Relaxed) {
                    writer.run(&format!(
                        "update note set body = md5(body) where tenant = {}; select pg_sleep(0.002)",
                        fastrand::u8(1..=50)
                    ));
                }
            });
            let read = |tenant: usize| {
                for (round, levee) in instances.iter().cycle().take(12).enumerate() {
                    match (tenant + round) % 12 {
                        0 => assert_eq!(levee.get_as(&of(tenant), "/slow").status, 504),
                        1 => assert_eq!(levee.get_as(&of(tenant), "/fails").status, 500),
                        2 | 3 => assert!(!levee.get_as(&of(tenant), "/left").text().contains(char::is_numeric)),
                        _ => {}
                    }
                    let rows = levee.get_as(&of(tenant), "/notes").json();
                    assert_eq!(
                        Vec::from_iter(rows.as_array().unwrap().iter().map(|row| row["tenant"].clone())),
                        vec![json!(tenant); 3]
                    );
                    answered.fetch_add(1, Ordering::Relaxed);
                }
            };
            let readers = Vec::from_iter((1..=50).map(|tenant| scope.spawn(move || read(tenant))));
            readers.into_iter().for_each(|reader| _ = reader.join());
            is_done.store(true, Ordering::Relaxed);
        });
        assert_eq!(answered.into_inner(), 600);
    }
}

#[test]
fn one_tenants_write_drops_no_other_tenants_entry() {
    let postgres = notes();
    postgres.sql(
        "create view seen with (security_invoker) as table note;
         create table reply (tenant int, note int, body text); alter table reply enable row level security;
         create policy own on reply using (tenant::text = current_setting('app.tenant'))",
    );
    let routes = [
        "select body from note",
        "select body from note where id = 1",
        "select body from seen where slug = 'slug-1'",
        "select body from note where upper(slug) = 'SLUG-1'",
        "select body from note order by slug limit 2",
        "select n.body, r.body as reply from note n left join reply r on r.note = n.id where slug = 'slug-1'",
        "select body from note where id = 1 and tenant = :tenant",
    ];
    let add = |config: Config, (n, sql): (usize, &&str)| {
        config.route(&format!("/r{n}"), sql, &format!("watch = true\n{TENANT}"))
    };
    let config = routes.iter().enumerate().fold(Config::new(&postgres).with_tokens(), add).migrate();
    let checked = config.run(&["check"]).succeeded();
    assert!(
        checked.stderr.is_empty() && checked.stdout.contains("only where public.note.tenant = :tenant"),
        "{}{}",
        checked.stdout,
        checked.stderr
    );
    let levee = config.serve();
    let sources = |tenant: usize| {
        Vec::from_iter(
            (0..routes.len()).map(|n| levee.get_strict_as(&of(tenant), &format!("/r{n}")).source().to_owned()),
        )
    };
    let _ = [sources(1), sources(2)];
    for write in [
        "update note set body = 'new' where tenant = 1",
        "delete from note where tenant = 1; insert into reply values (1, 1, 'x')",
    ] {
        postgres.sql(write);
        assert_eq!([sources(1), sources(2)], [["db"; 7], ["l1"; 7]], "{write}");
    }
    postgres.sql("update note set tenant = 1 where tenant = 2");
    assert_eq!([sources(1), sources(2)], [["db"; 7]; 2]);
}

#[test]
fn a_claim_in_the_sql_keeps_tenants_apart_without_row_security() {
    let postgres = notes();
    postgres.sql("alter table note disable row level security");
    let sql = "select body from note where id = :id and tenant = :org";
    let levee = Config::new(&postgres)
        .with_tokens()
        .one("/notes/{id}", sql, "watch = true\nparams.org.claim = 'org'")
        .migrate()
        .serve();
    let read = || [1, 2].map(|tenant| levee.get_strict_as(&of(tenant), "/notes/1").source().to_owned());
    read();
    postgres.sql("update note set body = 'new' where tenant = 1");
    assert_eq!(read(), ["db", "l1"]);
}

#[test]
fn policies_that_call_auth_uid_work_and_are_followed_through_memberships() {
    let postgres = Postgres::start();
    let [ann, bob] = ["a", "b"].map(|digit| format!("{}-0000-0000-0000-000000000000", digit.repeat(8)));
    postgres.sql(&format!(
        "create schema auth; grant usage on schema auth to reader;
         create function auth.jwt() returns jsonb language sql stable as $$ select nullif(current_setting('request.jwt.claims', true), '')::jsonb $$;
         create function auth.uid() returns uuid language sql stable as $$
             select coalesce(nullif(current_setting('request.jwt.claim.sub', true), ''),
                 nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub')::uuid $$;
         create table member (who uuid, team int); create table doc (team int, value text); create table memo (plan text, value text);
         alter table member enable row level security; alter table doc enable row level security; alter table memo enable row level security;
         create policy own on member using ((select auth.uid()) = who);
         create policy teams on doc using (team in (select team from member where who = auth.uid()));
         create policy plans on memo using (plan = auth.jwt() ->> 'plan');
         insert into member values ('{ann}', 1), ('{bob}', 2); insert into doc values (1, 'one'), (2, 'two'), (3, 'three');
         insert into memo values ('free', 'little'), ('paid', 'much')"
    ));
    let config = Config::new(&postgres)
        .with_tokens()
        .set("defaults.watch", "true")
        .one(
            "/mine",
            "select string_agg(value, ' ' order by team) as value from doc",
            "params.me = { claim = 'sub', setting = 'request.jwt.claim.sub' }",
        )
        .one("/memo", "select value from memo", "params.all = { claim = [], setting = 'request.jwt.claims' }")
        .migrate();
    assert_eq!(config.run(&["check"]).succeeded().stderr, "");
    let levee = config.serve();
    let read = || [&ann, &bob].map(|who| levee.get_strict_as(&token(json!({"sub": who})), "/mine").summary());
    assert_eq!(read(), ["one from db", "two from db"]);
    postgres.sql("update doc set value = 'first' where team = 1");
    assert_eq!(read(), ["first from db", "two from l1"]);
    postgres.sql(&format!("insert into member values ('{bob}', 3)"));
    assert_eq!(read(), ["first from l1", "two three from db"]);
    assert_eq!(
        ["free", "paid"].map(|plan| levee.get_as(&token(json!({"plan": plan})), "/memo").value()),
        ["little", "much"]
    );
    // Every instance's log is searched for this text when its test ends.
    assert_eq!(levee.get_as(&token(json!({"sub": "hunter2"})), "/mine").value(), "forbidden");
}

#[test]
fn a_setting_can_come_from_any_part_of_the_request_and_stays_text() {
    let postgres = Postgres::start();
    let params = "params.a.setting = 'my.a'\nparams.b = { setting = 'my.b', header = 'x-b' }\nparams.c = { setting = 'my.c', optional = true }\n\
                  params.z.setting = 'my.z'\ntags = ['a:{a}']";
    let sql = "select concat_ws('|', current_setting('my.a'), current_setting('my.b'), current_setting('my.c'), current_setting('my.z'), :z + 1) as value";
    let levee = Config::new(&postgres).one("/echo/{a}", sql, params).serve();
    let reply = levee.get_with("/echo/%27)%3B--?z=07", &[("x-b", "\\'")]);
    assert_eq!((&*reply.value(), reply.header("cache-control")), (r"');--|\'||7|8", "private, no-cache"));
    assert_eq!(levee.get_with("/echo/x?z=7&c=y", &[("x-b", "b")]).summary(), "x|b|y|7|8 from db");
}

#[test]
fn no_plan_carries_a_setting_to_the_next_query_though_a_function_claims_to_be_immutable() {
    let postgres = notes();
    postgres.sql(
        "create function tenant() returns int language sql immutable as $$ select nullif(current_setting('app.tenant', true), '')::int $$;
         create function mine() returns setof note language plpgsql stable as 'begin return query table note; end';
         alter policy own on note using (tenant = tenant())",
    );
    let (_pooler, port) = crate::pooler::start_pooler_as(&postgres, "reader", "");
    let config = Config::new(&postgres).with_tokens().set("postgres.max_connections", "1").set("defaults.ttl", "'0s'");
    let config = config
        .route("/direct", "select min(tenant) from note", &format!("returns = 'value'\n{TENANT}"))
        .route("/inside", "select min(tenant) from mine()", &format!("returns = 'value'\n{TENANT}"))
        .route("/nobodys", "select tenant from mine()", "allow = 'public'");
    for levee in [config.serve(), config.postgres_port(port).serve()] {
        for tenant in 1..=12 {
            assert_eq!(["/direct", "/inside"].map(|path| levee.get_as(&of(tenant), path).json()), [tenant; 2]);
            assert_eq!(levee.get("/nobodys").text(), "[]");
        }
    }
}

#[test]
fn a_policy_that_fails_is_not_blamed_on_another_parameter() {
    let postgres = notes();
    let sql = "select :q::text is null or exists (select from note where body = :q)";
    let levee =
        Config::new(&postgres).with_tokens().route("/r", sql, &TENANT.replace(" }", ", optional = true }")).serve();
    assert_eq!([json!({}), json!({"org": ""})].map(|claims| levee.get_as(&token(claims), "/r?q=x").status), [500, 403]);
}

#[test]
fn check_says_where_row_security_will_not_do_its_job() {
    let postgres = notes();
    postgres.sql("create view everyones as table note");
    let config = Config::new(&postgres).with_tokens();
    let as_owner = config.clone().set("postgres.url", format!("'{}'", postgres.url_as("keeper")));
    for (config, table, more, warning) in [
        (&as_owner, "note", TENANT, "this role bypasses its row security"),
        (&config, "everyones", TENANT, "alter view everyones set (security_invoker)"),
        (&config, "note", "", "reads the setting `app.tenant`, perhaps in a policy, and does not declare it"),
        (&config, "item", TENANT, "sets `app.tenant`, which neither its SQL nor a policy reads"),
        (&config, "note", "params.t.setting = 'app.tenant'", "lets anyone with a token choose `app.tenant`"),
        (&config, "note", "params.t.setting = 'role'", "is not the name of a setting of your own"),
        (&config, "note", &format!("{TENANT}\nparams.t.setting = 'App.Tenant'"), "sets `app.tenant` twice"),
        (&config, "note where id = :id", &format!("{TENANT}\nbloom.key = 'note.id = :id'"), "remove `bloom`"),
    ] {
        let output = config.clone().one("/r", &format!("select 1 from {table}"), more).run(&["check"]);
        assert!(output.stderr.contains(warning), "{warning}: {}", output.stderr);
    }
    postgres.as_superuser("alter role reader set app.tenant = 1");
    assert_eq!(config.one("/r", "select 1 from note", "").run(&["check"]).stderr, "");
}

#[test]
fn a_setting_that_postgres_would_spell_otherwise_still_hears_of_its_rows_and_their_joins() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table owned (owner int primary key, item int); insert into owned values (1, 1);
         alter table owned enable row level security;
         create policy mine on owned using (owner = current_setting('app.who')::int)",
    );
    let sql = "select i.value from owned o join item i on i.id = o.item";
    let config = Config::new(&postgres).one("/owned/{who}", sql, "watch = true\nparams.who = { setting = 'app.who' }");
    let levee = config.migrate().serve();
    let values = || ["/owned/1", "/owned/01", "/owned/%201"].map(|path| levee.get_strict(path).value());
    assert_eq!(values(), ["old"; 3]);
    postgres.sql("update item set value = 'new' where id = 1");
    assert_eq!(values(), ["new"; 3]);
    postgres.sql("update owned set item = 2");
    assert_eq!(values(), ["old"; 3]);
}
